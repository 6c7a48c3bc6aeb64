/** The part of Open MPI that training uses. Its handles are addresses of the library's own data. */

import type { SymbolTable } from "./loader.ts";

const MESSAGE = {
  parameters: ["buffer", "i32", "u64", "i32", "i32", "u64", "buffer"],
  result: "i32",
} as const;

export const MPI = {
  /** argc, argv, the level of threading that is wanted, where to put the level that is given */
  MPI_Init_thread: { parameters: ["buffer", "buffer", "i32", "buffer"], result: "i32" },
  MPI_Finalize: { parameters: [], result: "i32" },
  /** communicator, exit code */
  MPI_Abort: { parameters: ["u64", "i32"], result: "i32" },
  /** communicator, where to put the rank */
  MPI_Comm_rank: { parameters: ["u64", "buffer"], result: "i32" },
  /** communicator, where to put the number of ranks */
  MPI_Comm_size: { parameters: ["u64", "buffer"], result: "i32" },
  /** MPI_IN_PLACE, values, count, type, operation, communicator */
  MPI_Allreduce: { parameters: ["u64", "buffer", "i32", "u64", "u64", "u64"], result: "i32" },
  /** values, count, type, the rank that sends, communicator */
  MPI_Bcast: { parameters: ["buffer", "i32", "u64", "i32", "u64"], result: "i32" },
  /** values, count, type, the rank to send to, tag, communicator, where to put the request */
  MPI_Isend: MESSAGE,
  /** As `MPI_Isend`, with the rank to receive from. */
  MPI_Irecv: MESSAGE,
  /** count, requests, where to put whether all are done, MPI_STATUSES_IGNORE */
  MPI_Testall: { parameters: ["i32", "buffer", "buffer", "buffer"], result: "i32" },
  /** source, target, count, type, operation */
  MPI_Reduce_local: { parameters: ["buffer", "buffer", "i32", "u64", "u64"], result: "i32" },
} as const satisfies SymbolTable;

/** The data that mpi.h's constants point to. */
export const MPI_HANDLES = {
  MPI_COMM_WORLD: "ompi_mpi_comm_world",
  MPI_BYTE: "ompi_mpi_byte",
  MPI_FLOAT: "ompi_mpi_float",
  MPI_DOUBLE: "ompi_mpi_double",
  MPI_SUM: "ompi_mpi_op_sum",
} as const;

export const MPI_IN_PLACE = 1n;
export const MPI_STATUSES_IGNORE = null;
/** The process has many threads, and only the one that started MPI calls it. */
export const MPI_THREAD_FUNNELED = 1;

/** The runtimes do not give the address of data in one way, nor all pass variables on to C. */
export const SYSTEM = {
  /** path, flags */
  dlopen: { parameters: ["buffer", "i32"], result: "u64" },
  /** library, name */
  dlsym: { parameters: ["u64", "buffer"], result: "u64" },
  /** name, value, whether to overwrite */
  setenv: { parameters: ["buffer", "buffer", "i32"], result: "i32" },
} as const satisfies SymbolTable;

export const RTLD_NOW = 2;
