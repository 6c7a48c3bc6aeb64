import { onBunsDevices } from "./under_bun.ts";

onBunsDevices("the conformance suite", "conformance/");
onBunsDevices("the soak", "bun/soak_test.ts");
