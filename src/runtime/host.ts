/** Which runtime this is, and the few things that Deno, Bun, Node and a browser each do their way. */

interface Globals {
  readonly process?: {
    getBuiltinModule?(name: string): unknown;
    nextTick(callback: () => void): void;
    versions?: { node?: string };
  };
  readonly Bun?: { gc(now: boolean): void };
}

const { process, Bun } = globalThis as Globals;

/** `"browser"` stands for anything without Node's modules, web workers included. */
export const RUNTIME: "deno" | "bun" | "node" | "browser" = "Deno" in globalThis
  ? "deno"
  : Bun
  ? "bun"
  : process?.versions?.node
  ? "node"
  : "browser";

/** One of the runtime's own modules, if it has it. No bundler takes this for an import. */
export function builtin<Module>(name: string): Module | undefined {
  return process?.getBuiltinModule?.(name) as Module | undefined;
}

export function coreCount(): number {
  // Node 20 has no `navigator`.
  return globalThis.navigator?.hardwareConcurrency ??
    builtin<typeof import("node:os")>("node:os")?.availableParallelism() ?? 1;
}

export function isMainThread(): boolean {
  // Deno takes long to load Node's module, and only its workers can post messages.
  if (RUNTIME === "deno") return !("postMessage" in globalThis);
  return builtin<typeof import("node:worker_threads")>("node:worker_threads")?.isMainThread ??
    false;
}

/** Resolves once signals and timers have had a turn, and a page has had a chance to paint. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => {
    const timers = builtin<typeof import("node:timers")>("node:timers");
    if (timers) return void timers.setImmediate(resolve);
    // A timer would do, but a tab in the background gets one a second at best.
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = () => resolve(port1.close());
    port2.postMessage(null);
  });
}

/**
 * Calls `callback` when the running JavaScript has ended, with every await that is ready to go on.
 * It may be called twice. Not for a browser.
 */
export function onNextPause(callback: () => void): void {
  // After an uncaught error, Deno frees all memory without running what is queued.
  const events = RUNTIME === "deno" ? globalThis : undefined;
  const pause = (): void => {
    events?.removeEventListener("error", pause);
    callback();
  };
  events?.addEventListener("error", pause);
  queueMicrotask(() => process!.nextTick(pause));
}

/** Collects garbage at once, where the runtime offers that. */
export function collectGarbage(): void {
  Bun?.gc(true);
}
