// One pane of a trend. This is the only module that knows Plotly.

import { el } from "../dom.js";
import { fromLocalTime, localTime } from "../format.js";
import { colour } from "../theme.js";

const CONFIG = {
  displayModeBar: false,
  doubleClick: false,
  showTips: false,
  showAxisRangeEntryBoxes: false,
};
let library;

/** It is large, so only a page with a trend loads it. */
function loadPlotly() {
  library ??= new Promise((resolve, reject) => {
    const onerror = () => {
      library = undefined;
      reject(new Error("Plotly could not be loaded"));
    };
    document.head.append(el("script", { src: "static/plotly.js", onload: resolve, onerror }));
  });
  return library;
}

/** Plotly reads tags and templates in a label. */
const asText = (text) => text.replace(/[&<>{]/g, (sign) => `&#${sign.charCodeAt(0)};`);

export class Chart {
  #pane;
  #onZoom;
  #plot = el("div.plot");
  #closed = false;

  constructor(pane, onZoom) {
    this.#pane = pane;
    this.#onZoom = onZoom;
    const keys = pane.lines.map(({ label, look }) => el(`span.key.${look}`, label));
    this.element = el(
      `figure.${pane.kind}`,
      el("figcaption", keys, el("span.unit", pane.unit)),
      this.#plot,
    );
  }

  /** `pointsOf(line)` gives [utc, value] pairs. */
  async draw(range, pointsOf) {
    await loadPlotly();
    if (this.#closed) return;
    const series = this.#pane.lines.map(pointsOf);
    const traces = this.#pane.lines.map((line, k) => this.#trace(line, series[k])).reverse();
    const first = !this.#plot.on;
    await window.Plotly.react(this.#plot, traces, this.#layout(range, series.flat()), CONFIG);
    if (first) this.#plot.on("plotly_relayout", (change) => this.#zoomed(change));
  }

  close() {
    this.#closed = true;
    window.Plotly?.purge(this.#plot);
  }

  #zoomed(change) {
    if (!Object.keys(change).some((key) => key.startsWith("xaxis.range"))) return;
    this.#onZoom(this.#plot.layout.xaxis.range.map(fromLocalTime));
  }

  #trace({ label, look }, points) {
    const looks = {
      solid: { color: colour("ink"), width: 1.6 },
      dashed: { color: colour("quiet"), width: 1.5, dash: "5px,4px" },
      band: { color: colour("band"), width: 7 }, // It stays in sight under a line that matches it.
    };
    return {
      type: "scatter",
      mode: "lines",
      name: asText(label),
      x: points.map(([utc]) => localTime(utc)),
      y: points.map(([, value]) => value),
      line: looks[look],
      hovertemplate: `%{y:.6~g} ${asText(this.#pane.unit)}`,
    };
  }

  #layout(range, points) {
    const axis = {
      gridcolor: colour("grid"),
      zeroline: false,
      automargin: false,
      ticklabelstandoff: 4,
    };
    const limit = ([text, at]) => ({
      type: "line",
      xref: "paper",
      x0: 0,
      x1: 1,
      y0: at,
      y1: at,
      line: { color: colour("quiet"), width: 1, dash: "1px,3px" },
      label: { text, textposition: "start", font: { size: 10 } },
    });
    const [low, high] = this.#valueRange(range, points);
    return {
      width: this.#plot.clientWidth,
      height: this.#plot.clientHeight,
      margin: { l: 56, r: 14, t: 4, b: 22 },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: colour("well"),
      font: { family: getComputedStyle(this.#plot).fontFamily, size: 11, color: colour("quiet") },
      showlegend: false,
      hovermode: "x unified",
      hoverlabel: {
        bgcolor: colour("panel"),
        bordercolor: colour("rule"),
        font: { color: colour("ink") },
      },
      xaxis: {
        ...axis,
        type: "date",
        range: range.map(localTime),
        nticks: Math.ceil(this.#plot.clientWidth / 90),
        tickformat: tickFormat(range),
        hoverformat: "%Y-%m-%d %H:%M:%S.%L",
      },
      yaxis: { ...axis, range: [low, high], fixedrange: true, nticks: 6, exponentformat: "e" },
      shapes: this.#pane.limits.filter(([, at]) => low <= at && at <= high).map(limit),
    };
  }

  /** Around what is in view, but never so close that rounding looks like movement. */
  #valueRange([from, to], points) {
    const values = points
      .filter(([utc, value]) => value != null && from <= utc && utc <= to)
      .map(([, value]) => value);
    const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
    const half = 0.58 * Math.max(high - low, this.#pane.leastSpan);
    const middle =
      this.#pane.kind === "ise" ? Math.max((low + high) / 2, half * 0.86) : (low + high) / 2;
    return [middle - half, middle + half];
  }
}

function tickFormat([from, to]) {
  const span = to - from;
  return span < 7
    ? "%M:%S.%L"
    : span < 600
      ? "%H:%M:%S"
      : span < 86400 * 1.5
        ? "%H:%M"
        : "%b %d %H:%M";
}
