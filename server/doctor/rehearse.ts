/** Turns a step of the start into a finding, so that the doctor says what a start would. */
import { oneLine } from "../text.ts";
import type { Finding } from "./probe.ts";

export type Warn = (line: string) => void;

/** What `step` throws is a fault, and each warning a lack. Otherwise it returns what is well. */
export async function rehearse(
  topic: string,
  step: (warn: Warn) => string | Promise<string>,
): Promise<Finding[]> {
  const findings: Finding[] = [];
  const add = (status: Finding["status"], line: string) => {
    const [detail, remedy] = line.split(". Run: ");
    findings.push({ topic, status, detail, remedy });
  };
  try {
    const well = await step((line) => add("lack", line));
    if (findings.length === 0) add("ok", well);
  } catch (error) {
    if (error instanceof Deno.errors.NotCapable) throw error;
    add("fault", oneLine(error));
  }
  return findings;
}
