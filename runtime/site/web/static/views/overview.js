// Every loop on one page, a row each.

import { resetInterlock } from "../actions.js";
import { button, el, panel, setText, table } from "../dom.js";
import { amount, figure, iseUnit } from "../format.js";
import { inputGauge, outputGauge } from "../gauges.js";
import { loopsOf } from "../loops.js";
import {
  alarmChip,
  alarmsOf,
  flag,
  inputValue,
  modeFlags,
  outputValue,
  reading,
} from "../marks.js";
import { trends } from "../trends/trends.js";

const MOST_TRENDED = 4;
const MOST_UNFILTERED = 8;
const filter = { words: "", abnormal: false }; // Kept while the operator looks at a loop.

export function overview(view, project) {
  const all = loopsOf(project);
  const loops = all.filter((loop) => !loop.monitor);
  const monitors = all.filter((loop) => loop.monitor);
  const few = loops.length <= MOST_TRENDED;
  const rows = new Map(all.map((loop) => [loop, row(view, project, loop)]));
  const body = (some) =>
    el(
      "tbody",
      some.map((loop) => rows.get(loop)),
    );
  const headings = [
    "Loop",
    ">PV",
    "",
    ">Setpoint",
    "MV",
    ">Output",
    "",
    "Mode",
    ">ISE",
    ">Predicted",
    "Alarms",
  ];
  const overviewTable = table(headings, body(loops));
  overviewTable.classList.add("loops");
  return [
    panel("Loops", all.length > MOST_UNFILTERED && filters(view, rows), overviewTable),
    el(
      "div.columns",
      monitors.length > 0 &&
        panel("Monitors", [], table(["Monitor", ">Value", "", "Alarms"], body(monitors))),
      project.interlocks.length > 0 && interlocks(view, project),
    ),
    few && trends(view, project, loops),
  ];
}

function row(view, project, loop) {
  const { pv, mvs, input, signals } = loop;
  const eachMv = (selector, make) =>
    el(
      selector,
      mvs.map((mv) => el("div.line", make(mv))),
    );
  const ise = (read) =>
    el(
      "td.number",
      pv && view.text("div.value", (s) => figure(read(s))),
      pv && el("div.small", iseUnit(pv, project.time_unit)),
    );
  return el(
    "tr",
    el(
      "th.name",
      { scope: "row" },
      el("a", { href: loop.href }, loop.name),
      el("div.small", signals[0].description),
    ),
    el("td.number.big", input && reading(view, input, inputValue(input.name))),
    el("td.analogue", input && inputGauge(view, input)),
    !loop.monitor && [
      el(
        "td.number",
        pv &&
          el(
            "a",
            { href: loop.href, tabindex: -1, title: "Change it" },
            view.text("span.value", (s) => amount(s.pv[pv.name].setpoint, pv)),
          ),
      ),
      eachMv("td", (mv) => mv.name),
      eachMv("td.number", (mv) => reading(view, mv, outputValue(mv.name))),
      eachMv("td.analogue.short", (mv) => outputGauge(view, mv)),
      eachMv("td", (mv) => modeFlags(view, mv.name)),
      ise((s) => s.pv[pv.name].ise),
      ise((s) => s.performance.pv[pv.name].predicted_ise),
    ],
    view.region(
      "td.alarms",
      (s) => alarmsOf(s, loop.names),
      (alarms) => alarms.map(alarmChip),
    ),
  );
}

const isAbnormal = (status, { names, mvs }) =>
  alarmsOf(status, names).length > 0 || mvs.some(({ name }) => status.mv[name].mode !== "auto");

function filters(view, rows) {
  const search = el("input", {
    type: "search",
    placeholder: "Find a loop",
    "aria-label": "Find a loop",
    value: filter.words,
  });
  const only = el("input", { type: "checkbox", checked: filter.abnormal });
  const summary = el("span.quiet");
  const apply = (status) => {
    Object.assign(filter, { words: search.value, abnormal: only.checked });
    const words = filter.words.trim().toLowerCase();
    let [shown, abnormal] = [0, 0];
    for (const [loop, row] of rows) {
      const odd = isAbnormal(status, loop);
      const named = loop.signals.some((s) =>
        `${s.name} ${s.description}`.toLowerCase().includes(words),
      );
      row.hidden = !named || (filter.abnormal && !odd);
      shown += !row.hidden;
      abnormal += odd;
    }
    setText(summary, `${shown} of ${rows.size} shown, ${abnormal} abnormal`);
  };
  view.follow(apply);
  for (const input of [search, only]) input.addEventListener("input", () => apply(view.status));
  return [summary, el("label.check", only, "Abnormal only"), search];
}

function interlocks(view, project) {
  const state =
    (interlock) =>
    ({ active, latched }) =>
      el(
        "div.flags",
        latched ? flag("tripped", "fault") : flag("clear"),
        latched && active && el("span.quiet", "The condition still holds."),
        latched && !active && button("Reset", () => resetInterlock(interlock)),
      );
  const rows = project.interlocks.map((interlock) =>
    el(
      "tr",
      el("th", { scope: "row" }, interlock.name),
      el("td", interlock.trips.join(", ")),
      view.region("td", (status) => status.interlocks[interlock.name], state(interlock)),
    ),
  );
  return panel("Interlocks", [], table(["Condition", "Trips", "State"], el("tbody", rows)));
}
