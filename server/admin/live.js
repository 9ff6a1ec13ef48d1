/** The live page: reads /metrics every second, and plots the last two minutes. */

const PERIOD_MS = 1000;
const MAX_POINTS = 121;
const MIN_POINTS = 31;

function withPrefix(value, prefixes, unit) {
  let step = 0;
  for (; value >= 999.5 && step < prefixes.length - 1; step++) value /= 1000;
  return `${Number(value.toPrecision(3))}${prefixes[step]}${unit}`;
}

const bits = (value) => withPrefix(value, [" ", " k", " M", " G", " T"], "b/s");
const bytes = (value) => withPrefix(value, [" ", " k", " M", " G"], "B");
const count = (value) => withPrefix(value, ["", "k", "M"], "");
const seconds = (value) => withPrefix(value * 1e6, [" µ", " m", " "], "s");

/** One reading of /metrics. */
class Reading {
  constructor(text) {
    this.atMs = performance.now();
    this.samples = [...text.matchAll(/^penstock_(\w+)(?:\{\w+="(.*)"\})? (\S+)$/gm)]
      .map(([, name, label = "", value]) => ({ name, label, value: Number(value) }));
  }

  family(name) {
    return this.samples.filter((sample) => sample.name === name);
  }

  sum(name, labels = /^/) {
    return this.family(name).filter(({ label }) => labels.test(label))
      .reduce((sum, { value }) => sum + value, 0);
  }
}

const level = (name) => (now) => now.sum(name);

const rate = (name, { scale = 1, labels } = {}) => (now, before) =>
  Math.max(0, now.sum(name, labels) - before.sum(name, labels)) * scale * 1000 /
  (now.atMs - before.atMs);

/** Interpolates within a bucket, as Prometheus does. NaN if nothing was observed. */
const quantile = (name, share) => (now, before) => {
  const earlier = before.family(`${name}_bucket`);
  const buckets = now.family(`${name}_bucket`)
    .map(({ label, value }, i) => ({ bound: Number(label), count: value - earlier[i].value }));
  const rank = share * buckets.at(-1).count;
  if (!(rank > 0)) return NaN;
  const index = buckets.findIndex((bucket) => bucket.count >= rank);
  const [low, high] = [buckets[index - 1] ?? { bound: 0, count: 0 }, buckets[index]];
  if (index === buckets.length - 1) return low.bound;
  return low.bound + (high.bound - low.bound) * (rank - low.count) / (high.count - low.count);
};

const percentiles = (name) => ({
  "median": quantile(name, 0.5),
  "99th percentile": quantile(name, 0.99),
});

/** The first of 1, 2, 5, 10, 20 and so on, at any scale, that is no less than `value`. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].find((factor) => factor * power >= value) * power;
}

function element(parent, tag, className = "") {
  const child = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  child.setAttribute("class", className);
  return child;
}

class Chart {
  constructor(title, format, series) {
    this.format = format;
    this.card = document.querySelector("#chart").content.firstElementChild.cloneNode(true);
    this.card.querySelector("h2").textContent = title;
    const svg = this.card.querySelector("svg");
    svg.ariaLabel = `${title} over time`;
    this.series = Object.entries(series).map(([label, measure], index) => {
      const item = element(this.card.querySelector(".legend"), "li", `series-${index}`);
      const output = element(item, "output");
      output.ariaLive = "off";
      output.textContent = "–";
      item.append(label);
      const line = element(svg, "path", `line series-${index}`);
      // Where lines coincide, the first series shows.
      svg.prepend(line);
      return { measure, output, line, values: [] };
    });
    this.area = element(svg, "path", "area series-0");
    document.querySelector("#charts").append(this.card);
  }

  add(now, before) {
    for (const { measure, output, values } of this.series) {
      const value = now && before ? measure(now, before) : NaN;
      if (values.push(value) > MAX_POINTS) values.shift();
      output.textContent = Number.isNaN(value) ? "–" : this.format(value);
    }
    this.draw();
  }

  draw() {
    const highest = Math.max(0, ...this.series.flatMap(({ values }) => values.filter(Boolean)));
    const top = roundUp(highest || 1);
    const steps = Math.max(MIN_POINTS, this.series[0].values.length) - 1;
    this.card.querySelector(".top").textContent = this.format(top);
    this.card.querySelector(".oldest").textContent = `${steps * PERIOD_MS / 1000} s ago`;
    for (const { line, values } of this.series) {
      // A second with no value breaks the line.
      const runs = [[]];
      values.forEach((value, index) => {
        const x = 100 - 100 * (values.length - 1 - index) / steps;
        if (Number.isNaN(value)) runs.push([]);
        else runs.at(-1).push([x, 100 - 100 * value / top]);
      });
      const drawn = runs.filter((run) => run.length > 0);
      const paths = drawn.map((run) => `M${run[0]} L${run.join(" ")}`);
      line.setAttribute("d", paths.join(""));
      if (line !== this.series[0].line) continue;
      const closed = paths.map((path, index) => `${path} V100 H${drawn[index][0][0]}Z`);
      this.area.setAttribute("d", closed.join(""));
    }
  }
}

const charts = [
  new Chart("Throughput", bits, {
    "sent": rate("sent_bytes_total", { scale: 8 }),
    "disk reads": rate("disk_read_bytes_total", { scale: 8 }),
    "refetches": rate("refetch_bytes_total", { scale: 8 }),
    "hot tier": rate("hot_hit_bytes_total", { scale: 8 }),
  }),
  new Chart("Responses per second", count, {
    "2xx and 3xx": rate("responses_total", { labels: /^[23]/ }),
    "4xx": rate("responses_total", { labels: /^4/ }),
    "5xx": rate("responses_total", { labels: /^5/ }),
  }),
  new Chart("Connections", count, {
    "open": level("open_connections"),
    "new/s": rate("connections_total"),
    "TLS handshakes/s": rate("tls_handshakes_total"),
  }),
  new Chart("Time to first byte", seconds, percentiles("first_byte_seconds")),
  new Chart("Disk latency", seconds, percentiles("disk_latency_seconds")),
  new Chart("Round-trip time", seconds, percentiles("round_trip_seconds")),
  new Chart("Losses per second", count, {
    "retransmits": rate("retransmits_total"),
    "timeouts": rate("retransmit_timeouts_total"),
    // Other hosts' frames are no loss.
    "drops": rate("drops_total", { labels: /^(?!frame_not_ours$)/ }),
  }),
  new Chart("Read buffers", count, { "in use": level("buffers_in_use"), "pool": level("buffers") }),
  new Chart("Memory", bytes, { "resident": level("resident_memory_bytes") }),
];

function showTotals(id, samples) {
  const list = document.getElementById(id);
  list.replaceChildren();
  for (const { label, value } of samples.filter(({ value }) => value > 0)) {
    element(list, "dt").textContent = label;
    element(list, "dd").textContent = value.toLocaleString("en");
  }
}

async function read(path) {
  return (await fetch(path, { signal: AbortSignal.timeout(5 * PERIOD_MS) })).text();
}

async function refresh(before) {
  const [metrics, health] = await Promise.all([read("metrics"), read("healthz")])
    .catch(() => [null, "unreachable"]);
  const now = metrics && new Reading(metrics);
  const badge = document.querySelector("#health");
  badge.textContent = health.trim();
  badge.classList.toggle("ok", health.trim() === "ok");
  for (const chart of charts) chart.add(now, before);
  if (now) {
    const workers = now.sum("workers");
    document.querySelector("#summary").textContent = [
      `${workers} ${workers === 1 ? "worker" : "workers"}`,
      `${bytes(now.sum("sent_bytes_total"))} sent`,
    ].join(" · ");
    showTotals("responses", now.family("responses_total"));
    showTotals("drops", now.family("drops_total"));
  }
  setTimeout(refresh, PERIOD_MS, now);
}

refresh(null);
