/** Preloaded into the command: every Worker that it starts runs the module named in a variable. */
import threads from "node:worker_threads";

threads.Worker = class extends threads.Worker {
  constructor(_url, options) {
    super(new URL(Deno.env.get("WORKER_MODULE")), options);
  }
};
