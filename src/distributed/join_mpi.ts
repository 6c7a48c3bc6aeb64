import { cString, openLibrary, type Symbols } from "../../ffi/loader.ts";
import { MPI, MPI_HANDLES, MPI_THREAD_FUNNELED, RTLD_NOW, SYSTEM } from "../../ffi/mpi.ts";
import { missingAccess } from "../runtime/permissions.ts";
import { process } from "../runtime/node.ts";
import { type Handles, MpiTransport, succeed } from "./mpi_transport.ts";
import { alone, World } from "./world.ts";

const ACTION = "join the MPI job";

let joined: World | undefined;

/**
 * Joins the job that Open MPI's `mpirun` started. Outside `mpirun` it loads nothing and gives a
 * world of one, so the same program runs either way. MPI ends when the process does.
 *
 * ```ts
 * import { joinMpi } from "@anneal/anneal";
 *
 * const world = joinMpi();
 * if (world.rank === 0) console.log(`Training in ${world.size} processes`);
 * ```
 */
export function joinMpi(): World {
  return joined ??= isLaunched() ? start() : alone;
}

function isLaunched(): boolean {
  need("env");
  const { OMPI_COMM_WORLD_SIZE, PMIX_RANK, PMI_SIZE } = process.env;
  if (OMPI_COMM_WORLD_SIZE !== undefined) return Number(OMPI_COMM_WORLD_SIZE) > 1;
  if (PMIX_RANK !== undefined) return true;
  // Left alone, each of MPICH's processes would take itself for rank 0 and write the same folder.
  if (Number(PMI_SIZE) > 1) throw new Error(`Cannot ${ACTION}: start it with Open MPI's mpirun`);
  return false;
}

function need(permission: "env" | "ffi"): void {
  const advice = missingAccess(permission);
  if (advice) throw new Error(`Cannot ${ACTION}: ${advice}`);
}

function start(): World {
  const { mpi, handles } = load(), everyone = handles.MPI_COMM_WORLD;
  const [level, rank, size] = [0, 0, 0].map(() => new Int32Array(1));
  succeed("MPI_Init_thread", mpi.MPI_Init_thread(null, null, MPI_THREAD_FUNNELED, level));
  succeed("MPI_Comm_rank", mpi.MPI_Comm_rank(everyone, rank));
  succeed("MPI_Comm_size", mpi.MPI_Comm_size(everyone, size));
  // Finalizing waits for every rank. A process that fails just leaves, and mpirun ends the rest.
  process.on("exit", (code) => void (code || mpi.MPI_Finalize()));
  const isOneHost = Number(process.env.OMPI_COMM_WORLD_LOCAL_SIZE) === size[0];
  return new World(rank[0], size[0], new MpiTransport(mpi, handles, isOneHost));
}

function load(): { mpi: Symbols<typeof MPI>; handles: Handles } {
  need("ffi");
  const isMac = process.platform === "darwin";
  const path = process.env.ANNEAL_MPI_LIBRARY || (isMac ? "libmpi.40.dylib" : "libmpi.so.40");
  const { dlopen, dlsym, setenv } = openLibrary(isMac ? "libSystem.B.dylib" : "libdl.so.2", SYSTEM);
  // A rank that waits offers its core to the runtime's compiler and collector, which may share it.
  setenv(cString("OMPI_MCA_mpi_yield_when_idle"), cString("1"), 0);
  const library = dlopen(cString(path), RTLD_NOW);
  const handles = Object.entries(MPI_HANDLES)
    .map(([name, symbol]) => [name, library && dlsym(library, cString(symbol))] as const);
  if (handles.some(([, address]) => !address)) {
    throw new Error(
      `Cannot ${ACTION}: ${path} ${library ? "is not Open MPI" : "does not load"}; ` +
        "install Open MPI 3 or later, or set ANNEAL_MPI_LIBRARY to the path of its libmpi",
    );
  }
  return { mpi: openLibrary(path, MPI), handles: Object.fromEntries(handles) as Handles };
}
