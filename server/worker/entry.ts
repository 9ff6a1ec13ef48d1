/**
 * A Worker's entry point. It runs one stack, and blocks in that stack's loop between commands.
 *
 * A blocked thread hears no message, so the main thread also counts each command in `posted` and
 * signals the loop's control event. The loop runs only while every counted command has been handled.
 */
import { setImmediate } from "node:timers";
import { parentPort } from "node:worker_threads";
import { useShim } from "../../ffi/library.ts";
import { nameThread, threadId } from "../../ffi/process.ts";
import type { Command, Greeting, Notice } from "../protocol.ts";
import { Stack } from "./stack.ts";
import { oneLine } from "../text.ts";

let greeting: Greeting;
let handled = 0;
let stack: Stack | null = null;
let running = false;

function tell(notice: Notice): void {
  parentPort!.postMessage(notice);
}

function dropStack(): void {
  using _old = stack;
  stack = null;
  running = false;
}

function obey(command: Command): void {
  switch (command.type) {
    case "build":
      dropStack();
      stack = new Stack(command.plan, {
        metrics: command.metrics,
        controlFd: greeting.controlFd,
        log: (line) => tell({ type: "log", line }),
      });
      return;
    case "run":
      running = true;
      return;
    case "reload":
      return stack?.reload(command.credentials);
    case "reconfigure":
      return stack?.reconfigure(command.host);
    case "drain":
      return stack?.drain();
    case "stop":
      return dropStack();
  }
}

function runUntilCommand(): void {
  try {
    // A command can arrive before it has been counted.
    while (running && handled >= Atomics.load(greeting.posted, 0)) {
      if (stack!.run() === "drained") {
        running = false;
        tell({ type: "drained" });
      }
    }
  } catch (error) {
    crash(error);
  }
}

function crash(error: unknown): void {
  const reason = error instanceof Error ? error.stack ?? error.message : String(error);
  try {
    dropStack();
    tell({ type: "crashed", reason, freed: true });
  } catch {
    // Every part has had its turn at disposal, but the thread's state is now unknown.
    tell({ type: "crashed", reason, freed: false });
  }
}

function onCommand(command: Command): void {
  handled++;
  try {
    obey(command);
    tell({ type: "done" });
  } catch (error) {
    tell({ type: "failed", reason: oneLine(error) });
  }
  // Inside a message handler, Deno would not report a heap that runs out.
  setImmediate(runUntilCommand);
}

function onGreeting(message: Greeting): void {
  greeting = message;
  useShim(greeting.shim);
  nameThread(greeting.name);
  tell({ type: "born", threadId: threadId() });
}

parentPort!.on("message", (message) => (greeting === undefined ? onGreeting : onCommand)(message));
