/** The hand-written C, as libraries that are built apart, so a program waits only for its own. */

import { ATTENTION } from "./attention.ts";
import { SHAPE, SLIDING, SUMMING, WINDOWS } from "./convolution.ts";
import { FLIPPED_MATMUL } from "./flipped_matmul.ts";
import { BLOCK, GRID } from "./grid.ts";
import { MATH } from "./math.ts";
import { MATMUL } from "./matmul.ts";
import { OPERANDS, PAIRING } from "./operands.ts";
import { REGISTERS } from "./registers.ts";
import { THREADS } from "./threads.ts";
import { TILES } from "./tiles.ts";
import { TRANSPOSED_MATMUL } from "./transposed_matmul.ts";
import { VECTORS } from "./vectors.ts";
import { SLIDING_TERMS } from "./winograd/sliding.ts";
import { SUMMING_TERMS } from "./winograd/summing.ts";
import { TERMS } from "./winograd/terms.ts";
import { WORKERS } from "./workers.ts";

const FOR_PRODUCTS = VECTORS + THREADS + REGISTERS + OPERANDS + SHAPE;
const onTiles = (adjacent: 0 | 1): string =>
  `#define ADJACENT ${adjacent}\n` + FOR_PRODUCTS + TILES + WINDOWS;

export type LibraryName = "pool" | "products" | "weightPass" | "winograd" | "attention";

export const SOURCES: Readonly<Record<LibraryName, string>> = {
  pool: VECTORS + THREADS + WORKERS + BLOCK + GRID,
  products: onTiles(0) + FLIPPED_MATMUL + MATMUL + SLIDING + PAIRING,
  weightPass: onTiles(1) + SUMMING + TRANSPOSED_MATMUL,
  winograd: FOR_PRODUCTS + TERMS + SLIDING_TERMS + SUMMING_TERMS,
  attention: onTiles(0) + MATH + ATTENTION,
};
