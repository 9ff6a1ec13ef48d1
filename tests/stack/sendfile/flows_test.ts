/** The sendfile machine with real TLS and HTTP, in the simulator. Viewers check every byte. */
import assert from "node:assert/strict";
import { Viewer } from "../../sim/viewer.ts";
import { World } from "../../sim/world.ts";
import { TLS_CIPHERS, TLS_VERSIONS } from "../../support/tls_client.ts";

const GIB = 2 ** 30;
const SCHEMES = { HTTP: {}, HTTPS: { tls: { version: "1.3" } } };

function simulated(name, body, options) {
  Deno.test(name, () => {
    using world = new World(options);
    body(world, world.storage.add("a", 400_000));
    world.assertClean();
  });
}

function finish(world, viewer, outcome = "done") {
  world.run(1_000_000, () => !viewer.running);
  assert.equal(viewer.outcome, outcome);
  return viewer;
}

const fetchAll = (world, options, requests = [{ name: "a" }]) =>
  finish(world, new Viewer(world, requests, options));

/** A `drop` that takes the first segment for which `matches` holds, and then calls `then`. */
function dropOnce(matches, then = () => {}) {
  const drop = (position, segment) => {
    if (drop.done || !matches(position, segment)) return false;
    then(position);
    return drop.done = true;
  };
  return drop;
}

for (const [scheme, options] of Object.entries(SCHEMES)) {
  simulated(`${scheme}: ranges across 2^31 and 2^32 are exact, also when refetched`, (world) => {
    world.storage.add("big", 5 * GIB);
    const around = (at) => ({ name: "big", range: [at - 100_001, at + 100_001] });
    fetchAll(world, { ...options, down: { loss: 0.05 } }, [around(2 * GIB), around(4 * GIB)]);
    assert(world.counter("refetchBytes") > 0);
  });

  simulated(`${scheme}: a five-minute pause holds no buffer and ends whole`, (world) => {
    const viewer = new Viewer(world, [{ name: "a" }], { ...options, bufferBytes: 65_000 });
    world.run(1000, () => viewer.bodyBytes > 0);
    viewer.peer.paused = true;
    world.run(1000);
    const reads = world.counter("diskReads");
    assert(!world.run(300_000, () => world.held.buffers > 0));
    assert.equal(world.counter("diskReads"), reads);
    viewer.peer.resume();
    assert.equal(finish(world, viewer).bodyBytes, 400_000);
  });

  simulated(`${scheme}: a window held at 500 bytes makes progress`, (world) => {
    fetchAll(world, { ...options, bufferBytes: 500, scale: 0 }, [{
      name: "a",
      range: [7, 30_000],
    }]);
  });

  for (const [version, icmp] of [[4, true], [4, false], [6, true], [6, false]]) {
    const told = icmp ? "with" : "without";
    simulated(`${scheme}: a 1,280-byte IPv${version} path works ${told} ICMP`, (world) => {
      const viewer = fetchAll(world, { ...options, version, mtu: 1280, icmp });
      assert(world.counter("retransmitTimeouts") <= (icmp ? 0 : 3));
      assert(viewer.peer.monitor.sentBytes < 450_000);
    });
  }

  simulated(`${scheme}: a read error resets that connection alone`, (world, file) => {
    file.readableBytes = 200_000;
    world.storage.add("b", 400_000);
    const other = new Viewer(world, [{ name: "b" }], options);
    assert(
      finish(world, new Viewer(world, [{ name: "a" }], options), "reset").bodyBytes <= 200_000,
    );
    finish(world, other);
    assert.equal(world.drops("read_error"), 1);
  });
}

simulated("the segment that crosses 2^32 in either direction can be lost", (world) => {
  // The same seed and time give the same tuple the same sequence number, which rises 250 a ms.
  let sequence;
  {
    using trial = new World();
    trial.storage.add("a", 1);
    const drop = (_, { seq, flags }) => void (flags === "SA" && (sequence = seq));
    fetchAll(trial, { drop });
  }
  world.run((2 ** 32 - 100 - sequence) / 250);
  const drop = dropOnce((_, { seq, data }) => seq + data.length > 2 ** 32);
  const viewer = new Viewer(world, [{ name: "a", padding: 200 }], {
    drop,
    sequence: 2 ** 32 - 100,
  });
  viewer.peer.up.downUntilMs = world.nowMs + 50;
  finish(world, viewer);
  assert(drop.done);
});

for (const version of TLS_VERSIONS) {
  for (const cipher of TLS_CIPHERS) {
    const name = `TLS ${version} ${cipher}: a file overwritten after a loss is reset, not resent`;
    simulated(name, (world, file) => {
      let lost = Infinity;
      let copies = 0;
      const lose = dropOnce((position) => position > 399_000, (position) => {
        lost = position;
        file.overwrite();
      });
      const drop = (position, segment) => {
        if (position <= lost && lost < position + segment.data.length) copies++;
        return lose(position, segment);
      };
      // The client's monitor also fails if any position is ever sent with a second value.
      const viewer = new Viewer(world, [{ name: "a" }], { tls: { version, cipher }, drop });
      world.run(10_000, () => world.drops("file_changed") > 0);
      finish(world, viewer, "reset");
      assert.equal(world.drops("file_changed"), 1);
      assert(lose.done && world.counter("refetchBytes") > 0);
      assert.equal(copies, 0);
    });
  }
}

simulated("a file truncated after a loss is reset", (world, file) => {
  const drop = dropOnce((position) => position > 399_000, () => file.readableBytes = 0);
  finish(world, new Viewer(world, [{ name: "a" }], { tls: {}, drop }), "reset");
});

simulated("one lost segment costs one record's read", (world) => {
  fetchAll(world, { tls: {}, drop: dropOnce((position) => position > 300_000) });
  assert.equal(world.counter("retransmits"), 1);
  assert([16_384, 32_768].includes(world.counter("refetchBytes")));
  assert.equal(world.counter("diskReadBytes") - world.counter("refetchBytes"), 98 * 4096);
});

simulated("a record from before a KeyUpdate is resent under its own key", (world) => {
  let updatedAt = Infinity;
  let resentAfter = false;
  // The hole stays open until the server has sent its KeyUpdate and records under the new key.
  const drop = (position, { data }) => {
    if (data.length === 0 || position > 50_000 || position + data.length <= 50_000) return false;
    if (updatedAt === Infinity) {
      updatedAt = world.nowMs;
      world.events.after(0, () => viewer.updateKey());
    }
    resentAfter = world.nowMs > updatedAt + 30;
    return !resentAfter;
  };
  const viewer = new Viewer(world, [{ name: "a" }], { tls: { version: "1.3" }, drop });
  finish(world, viewer);
  assert(resentAfter);
});

simulated("keys change before the record limit, under loss", (world) => {
  fetchAll(world, { tls: { version: "1.3" }, down: { loss: 0.05 } });
}, { tlsLimits: { recordsPerKey: 5 } });

for (const pipelined of [false, true]) {
  simulated(
    `TLS 1.2 closes between responses as its key wears, pipelined ${pipelined}`,
    (world) => {
      const requests = Array(10).fill({ name: "a", range: [0, 50_000] });
      const viewer = new Viewer(world, requests, { tls: { version: "1.2" }, pipelined });
      finish(world, viewer, "cut");
      assert(viewer.responses > 0);
      assert.deepEqual([viewer.insideResponse, world.drops("tls_record")], [false, 0]);
    },
    { tlsLimits: { recordsPerKey: 30 } },
  );
}

simulated("TLS 1.2 never passes its key's limit, even inside a response", (world) => {
  finish(world, new Viewer(world, [{ name: "a" }], { tls: { version: "1.2" } }), "reset");
}, { tlsLimits: { recordsPerKey: 5 } });

for (const version of TLS_VERSIONS) {
  simulated(
    `TLS ${version}'s alert for a bad record right behind Finished is readable`,
    (world) => {
      const viewer = new Viewer(world, [{ name: "a" }], { tls: { version } });
      const { tls } = viewer;
      const [takeOutput, receive] = [tls.takeOutput.bind(tls), tls.receive.bind(tls)];
      let flights = 0;
      let failure = "";
      tls.write = () => {};
      tls.takeOutput = () => {
        const flight = takeOutput();
        if (flight.length === 0 || ++flights !== 2) return flight;
        return Uint8Array.of(...flight, 23, 3, 3, 0, 40, ...new Uint8Array(40));
      };
      tls.receive = (bytes) => {
        try {
          return receive(bytes);
        } catch (error) {
          failure ||= error.message;
          tls.closed = true;
          return new Uint8Array(0);
        }
      };
      finish(world, viewer, "cut");
      assert.match(failure, /alert bad record mac/);
    },
  );
}

simulated("close_notify and FIN are both sent again when lost", (world) => {
  const notify = dropOnce((_, { data }) => data.length === 24);
  const fin = dropOnce((_, { flags }) => flags.includes("F"));
  const drop = (...segment) => notify(...segment) || fin(...segment);
  fetchAll(world, { tls: { version: "1.3" }, drop }, [{ name: "a", close: true }]);
  assert(notify.done && fin.done);
});

for (const tickets of [0, 1, 2]) {
  simulated(`${tickets} tickets, their loss, and requests that ride with Finished`, (world) => {
    const requests = Array(3).fill({ name: "a", range: [0, 5000], padding: 500 });
    let flights = 0;
    const drop = dropOnce((_, { flags }) => flags.includes("P") && ++flights === 2);
    fetchAll(
      world,
      { tls: { version: "1.3" }, pipelined: true, segmentBytes: 1000, drop },
      requests,
    );
    assert(drop.done);
  }, { tickets });
}

simulated("a ClientHello of 1,800 bytes in two segments completes", (world) => {
  const alpn = [...Array.from({ length: 6 }, (_, i) => `${i}`.repeat(250)), "http/1.1"];
  fetchAll(world, { tls: { alpn }, segmentBytes: 1200 });
});

simulated("a handshake that stalls is dropped", (world) => {
  const viewer = new Viewer(world, [{ name: "a" }], {
    tls: {},
    drop: (position) => position === 0,
  });
  world.run(31_000);
  assert.equal(world.drops("handshake_timeout"), 1);
  viewer.leave();
});

simulated("1,000 seeks, each a reset during a read, harm no other viewer", (world) => {
  world.storage.latencyMs = () => 3;
  world.storage.add("b", 1e9);
  const steady = new Viewer(world, Array(10).fill({ name: "a" }), { tls: {} });
  for (let seek = 0; seek < 1000; seek++) {
    const start = seek * 4096 + 1e6;
    const quick = { up: { delayMs: 0.1 }, down: { delayMs: 0.1 } };
    const seeker = new Viewer(world, [{ name: "b", range: [start, 1e9] }], quick);
    assert(
      world.run(100, () => world.storage.reads.slice(-9).some((r) => r.offset > start - 4096)),
    );
    seeker.leave();
  }
  finish(world, steady);
});

simulated("flows take fair turns at a busy disk", (world) => {
  world.storage.latencyMs = () => 2;
  world.storage.add("b", 1e9);
  const near = { up: { delayMs: 0.1 }, down: { delayMs: 0.1 }, monitored: false };
  const viewers = Array.from({ length: 8 }, () => new Viewer(world, [{ name: "b" }], near));
  world.run(300);
  const shares = viewers.map((viewer) => viewer.bodyBytes);
  assert(Math.min(...shares) > 0.8 * Math.max(...shares), `${shares}`);
  for (const viewer of viewers) viewer.leave();
}, { storage: { buffers: 2, bufferBytes: 32 << 10 } });

simulated("a disk that hangs holds up only its own flows", (world, file) => {
  world.storage.latencyMs = (reading) => reading === file ? 5000 : 0.1;
  world.storage.add("b", 400_000);
  const stuck = Array.from({ length: 10 }, () => new Viewer(world, [{ name: "a" }]));
  world.run(100);
  assert(fetchAll(world, {}, [{ name: "b" }]).finishedAtMs < 2000);
  for (const viewer of stuck) viewer.leave();
}, { storage: { disks: 2, buffers: 8, window: 4 } });

Deno.test({
  name: "over 4 GiB on one connection are exact (PENSTOCK_LONG=1 runs it)",
  ignore: Deno.env.get("PENSTOCK_LONG") !== "1",
  fn() {
    using world = new World({ mtu: 9000 });
    world.storage.add("big", 4 * GIB + 50e6);
    const path = { up: { delayMs: 0.1 }, down: { delayMs: 0.1, loss: 0.001 } };
    fetchAll(world, { tls: {}, mss: 8960, ...path }, [{ name: "big" }]);
  },
});
