import { onBunsDevices } from "../bun/under_bun.ts";

onBunsDevices("the conformance suite", "conformance/");
