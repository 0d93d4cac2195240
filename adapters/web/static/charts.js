// Charts, on uPlot. A chart is a list of traces, each `{ label, look, x, y }` or, for a band,
// `{ label, look, x, low, high }`. With one more x than y, a value holds from its x to the next;
// otherwise a line joins the points. A trace with no values is left out.

import { empty, fill, h } from "./dom.js";
import { clock, number, time, zonedTime } from "./words.js";

const FONT = "11px system-ui, sans-serif";
const LOOKS = {
  plan: { stroke: "plan", width: 2 },
  actual: { stroke: "actual", width: 1.5 },
  limit: { stroke: "limit", width: 1.5, dash: [3, 4] },
  bound: { stroke: "text", width: 1.5 },
  mark: { stroke: "good", width: 1.5, dash: [6, 3] },
  band: { stroke: "band", width: 0.01, area: "band" },
  between: { stroke: "limit", width: 1, area: "between" },
};

const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const rowsOf = (trace) => (trace.low ? [trace.high, trace.low] : [trace.y]);
const keyOf = (trace) => h(`span.key.${trace.look}`);
const isStepped = (trace) => trace.x.length > rowsOf(trace)[0].length;

export class Chart {
  #plot;
  #shape;
  #drawn;
  #traces = [];
  #head = h("div.row");
  #values = h("div.values");
  #area = h("div.plot", this.#values);
  #nothing = h("div");
  #legend = h("div.row.legend");
  #remark = h("p.notice.warn");
  element = h("div.card", this.#head, this.#area, this.#nothing, this.#legend, this.#remark);

  /** With `rounds`, x counts rounds and y is logarithmic; otherwise x is time in seconds. */
  constructor({ height = 170, rounds = false, withZero = true } = {}) {
    Object.assign(this, { height, rounds, withZero });
    const resize = () => this.#plot?.setSize({ width: this.#area.clientWidth, height });
    new ResizeObserver(() => requestAnimationFrame(resize)).observe(this.#area);
  }

  /** A value outside `within`, a low and a high value, is drawn at that edge. */
  show({ title, unit, aside, remark, traces, otherwise, within = [-Infinity, Infinity] }) {
    fill(this.#head, h("h3", title), h("small", unit), aside && h("span.push", aside));
    fill(this.#remark, remark);
    const drawn = JSON.stringify([traces, otherwise, Math.floor(clock.nowS / 60)]);
    if (drawn === this.#drawn) return;
    this.#drawn = drawn;
    this.#traces = traces.filter((trace) => rowsOf(trace)[0]?.some((value) => value !== null));
    const any = this.#traces.length > 0;
    fill(this.#nothing, !any && empty(otherwise));
    const shape = JSON.stringify(this.#traces.map(({ label }) => label));
    if (shape !== this.#shape) this.#clear();
    this.#shape = shape;
    if (any) {
      const xs = [...new Set(traces.flatMap((trace) => trace.x ?? []))].sort((a, b) => a - b);
      const rows = this.#traces.flatMap((trace) =>
        rowsOf(trace).map((y) => clipped(laid(trace.x, y, xs), within)),
      );
      if (this.#plot) this.#plot.setData([xs, ...rows]);
      else this.#plot = new uPlot(this.#options(), [xs, ...rows], this.#area);
    }
    fill(this.#legend, this.#traces.map((trace) => h("span", keyOf(trace), trace.label)));
  }

  remove() {
    this.#clear();
    this.element.remove();
  }

  #clear() {
    this.#plot?.destroy();
    this.#plot = null;
    fill(this.#values);
  }

  #options() {
    const series = [{}];
    const bands = [];
    for (const trace of this.#traces) {
      const { stroke, area, ...line } = LOOKS[trace.look];
      const paths = isStepped(trace) ? uPlot.paths.stepped({ align: 1, alignGaps: 1 }) : undefined;
      const points = { show: this.rounds && trace.look === "plan", size: 5, fill: colour(stroke) };
      if (area) bands.push({ series: [series.length, series.length + 1], fill: colour(area) });
      series.push(...rowsOf(trace).map(() => ({ ...line, stroke: colour(stroke), paths, points })));
    }
    const grid = { stroke: colour("line"), width: 1 };
    const axis = { font: FONT, stroke: colour("faint"), grid, ticks: { show: false } };
    const labels = (words) => (_, values) => values.map((v) => (v === null ? "" : words(v)));
    const x = this.rounds
      ? { incrs: [1, 2, 5, 10, 20, 50, 100, 500], space: 30 }
      : { splits: wholeHours, values: labels(time) };
    const y = { size: widest, space: 28, values: labels((value) => number(value, 3)) };
    if (this.rounds) Object.assign(y, { splits: decades, filter: (_, splits) => splits });
    return {
      width: this.#area.clientWidth,
      height: this.height,
      padding: [10, 16, 0, 0],
      series,
      bands,
      axes: [{ ...axis, size: 24, ...x }, { ...axis, ...y }],
      scales: this.rounds
        ? { x: { time: false, range: fiveOrMore }, y: { distr: 3, range: wholeDecades } }
        : { x: { time: false }, y: { range: (_, a, b) => roomy([a, b], this.withZero) } },
      legend: { show: false },
      cursor: { y: false, drag: { x: false }, points: { show: false } },
      hooks: { setCursor: [(plot) => this.#showValues(plot)], draw: [markNow] },
    };
  }

  /** The values under the pointer, in the corner that is further from it. */
  #showValues(plot) {
    const { cursor, data, width } = plot;
    if (!(cursor.left >= 0) || cursor.idx === null) return fill(this.#values);
    const pointed = Math.max(plot.posToVal(cursor.left, "x"), data[0][0]);
    const x = this.rounds ? data[0][cursor.idx] : data[0].findLast((edge) => edge <= pointed);
    const within = [this.rounds ? x : x + 1];
    const lines = this.#traces.map((trace) => {
      const values = rowsOf(trace).map((y) => number(laid(trace.x, y, within)[0]));
      return h("div", keyOf(trace), values.reverse().join(" to "));
    });
    this.#values.classList.toggle("left", cursor.left > width / 2 - 40);
    fill(this.#values, h("b", this.rounds ? `Round ${x}` : zonedTime(x)), lines);
  }
}

/** Keeps one chart in `container` for each entry of the map `wanted`, in its order. */
export function chartsIn(container, options) {
  const charts = new Map();
  return (wanted) => {
    for (const [key, chart] of charts) {
      if (!wanted.has(key)) charts.delete(key) && chart.remove();
    }
    [...wanted].forEach(([key, content], index) => {
      if (!charts.has(key)) charts.set(key, new Chart(options));
      const chart = charts.get(key);
      const there = container.children[index] ?? null;
      if (there !== chart.element) container.insertBefore(chart.element, there);
      chart.show(content);
    });
  };
}

/** A trace's values at each of `xs`. A held value is repeated where it ends, to draw its step. */
function laid(x, y, xs) {
  let i = 0;
  return xs.map((at) => {
    if (at < x[0] || at > x.at(-1)) return null;
    while (x[i + 1] <= at) i++;
    if (x.length > y.length) return y[i] ?? (at === x[i] ? y[i - 1] : null) ?? null;
    if (at === x[i]) return y[i];
    if (y[i] === null || y[i + 1] === null) return null;
    return y[i] + ((y[i + 1] - y[i]) * (at - x[i])) / (x[i + 1] - x[i]);
  });
}

const clipped = (values, [least, most]) =>
  values.map((value) => (value === null ? null : Math.min(Math.max(value, least), most)));

/** Ticks by the local clock, so that they stay on round hours when the clocks change. */
function wholeHours(plot, _, fromS, toS) {
  const hoursPerLabel = (toS - fromS) / 3600 / (plot.width / 62);
  const every = [1, 2, 3, 4, 6, 12].find((hours) => hours >= hoursPerLabel) ?? 24;
  const ticks = [];
  for (let atS = Math.ceil(fromS / 900) * 900; atS <= toS; atS += 900) {
    const [hour, minute] = time(atS).split(":").map(Number);
    if (minute === 0 && hour % every === 0) ticks.push(atS);
  }
  return ticks;
}

const fiveOrMore = (_, __, last) => [0.5, Math.max(last, 5) + 0.5];

const wholeDecades = (_, low, high) => uPlot.rangeLog(low, high, 10, true);

function decades(_, __, low, high) {
  const [first, last] = [low, high].map((value) => Math.round(Math.log10(value)));
  return Array.from({ length: last - first + 1 }, (_, index) => 10 ** (first + index));
}

/** At least two units high, so that an idle device's rounding noise is not magnified. */
function roomy(ends, withZero) {
  const [low, high] = [Math.min, Math.max].map((end) => end(...ends, ...(withZero ? [0] : [])));
  const margin = Math.max((high - low) * 0.06, 1 - (high - low) / 2);
  return [low - margin, high + margin];
}

const widest = (_, labels) => 12 + 6.5 * Math.max(4, ...(labels ?? []).map((text) => text.length));

function markNow(plot) {
  if (!(plot.scales.x.min < clock.nowS && clock.nowS < plot.scales.x.max)) return;
  plot.ctx.fillStyle = colour("faint")();
  const x = Math.round(plot.valToPos(clock.nowS, "x", true));
  plot.ctx.fillRect(x, plot.bbox.top, devicePixelRatio, plot.bbox.height);
}
