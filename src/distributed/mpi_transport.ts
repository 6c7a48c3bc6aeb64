import type { Symbols } from "../../ffi/loader.ts";
import { type MPI, type MPI_HANDLES, MPI_IN_PLACE, MPI_STATUSES_IGNORE } from "../../ffi/mpi.ts";
import type { Message, Swap, Transport } from "./world.ts";

export type Handles = Record<keyof typeof MPI_HANDLES, bigint>;

/** MPI counts in 32-bit integers, so longer arrays go in pieces. */
const MAX_COUNT = 2 ** 28;

export class MpiTransport implements Transport {
  readonly isOneHost: boolean;
  readonly #mpi: Symbols<typeof MPI>;
  readonly #handles: Handles;

  constructor(mpi: Symbols<typeof MPI>, handles: Handles, isOneHost: boolean) {
    this.isOneHost = isOneHost;
    this.#mpi = mpi;
    this.#handles = handles;
  }

  sum(values: Float64Array): void {
    const { MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD } = this.#handles;
    for (const part of piecesOf(values)) {
      succeed(
        "MPI_Allreduce",
        this.#mpi.MPI_Allreduce(
          MPI_IN_PLACE,
          part,
          part.length,
          MPI_DOUBLE,
          MPI_SUM,
          MPI_COMM_WORLD,
        ),
      );
    }
  }

  broadcast(bytes: Uint8Array, root: number): void {
    const { MPI_BYTE, MPI_COMM_WORLD } = this.#handles;
    for (const part of piecesOf(bytes)) {
      succeed("MPI_Bcast", this.#mpi.MPI_Bcast(part, part.length, MPI_BYTE, root, MPI_COMM_WORLD));
    }
  }

  prepare(outgoing: readonly Message[], incoming: readonly Message[], tag: number): Swap {
    const mpi = this.#mpi, { MPI_FLOAT, MPI_COMM_WORLD } = this.#handles;
    const callsFor = (name: "MPI_Isend" | "MPI_Irecv", messages: readonly Message[]) =>
      messages.flatMap(({ values, peer }) =>
        piecesOf(values).map((part) => ({ name, part, peer }))
      );
    const calls = [...callsFor("MPI_Irecv", incoming), ...callsFor("MPI_Isend", outgoing)];
    const requests = new BigUint64Array(calls.length), flag = new Int32Array(1);
    const places = calls.map((_, i) => requests.subarray(i));
    return {
      start: () =>
        calls.forEach(({ name, part, peer }, i) => {
          succeed(
            name,
            mpi[name](part, part.length, MPI_FLOAT, peer, tag, MPI_COMM_WORLD, places[i]),
          );
        }),
      isDone(): boolean {
        if (calls.length === 0) return true;
        succeed("MPI_Testall", mpi.MPI_Testall(calls.length, requests, flag, MPI_STATUSES_IGNORE));
        return flag[0] !== 0;
      },
    };
  }

  /** No buffer has more elements than MPI can count. */
  add(target: Float32Array, source: Float32Array): void {
    if (target.length === 0) return;
    const { MPI_FLOAT, MPI_SUM } = this.#handles;
    succeed(
      "MPI_Reduce_local",
      this.#mpi.MPI_Reduce_local(source, target, target.length, MPI_FLOAT, MPI_SUM),
    );
  }

  abort(): void {
    this.#mpi.MPI_Abort(this.#handles.MPI_COMM_WORLD, 1);
  }
}

export function succeed(name: string, status: number): void {
  if (status !== 0) throw new Error(`Cannot reach the other ranks: ${name} returned ${status}`);
}

function piecesOf<T extends Float32Array | Float64Array | Uint8Array>(values: T): T[] {
  const pieces: T[] = [];
  for (let at = 0; at < values.length; at += MAX_COUNT) {
    pieces.push(values.subarray(at, at + MAX_COUNT) as T);
  }
  return pieces;
}
