// One loop: its faceplate, its trends and how well it does.

import { el, facts, panel, table } from "../dom.js";
import { duration, figure, iseUnit, withUnit } from "../format.js";
import { hrefOf, loopsOf } from "../loops.js";
import { trends } from "../trends/trends.js";
import { faceplate } from "./faceplate.js";

/** The page of the signal that `path` names, or null if there is none. */
export function loop(view, project, path) {
  const loops = loopsOf(project);
  const at = loops.findIndex(({ names }) =>
    names.some((name) => hrefOf(name) === `#/loop/${path}`),
  );
  if (at < 0) return null;
  const step = (to, label, sign) =>
    loops.length > 1 &&
    el("a.button", { href: loops.at(to % loops.length).href, "aria-label": label }, sign);
  const steps = [step(at - 1, "Previous loop", "‹"), step(at + 1, "Next loop", "›")];
  return el(
    "div.loop",
    faceplate(view, project, loops[at], steps),
    el(
      "div.stack",
      trends(view, project, [loops[at]]),
      loops[at].pv && performance(view, project, loops[at]),
    ),
  );
}

function performance(view, project, { pv, mvs }) {
  const own = (status) => status.performance.pv[pv.name];
  const row = (title, key, unit) =>
    el(
      "tr",
      el("th", { scope: "row" }, title, el("span.unit", unit)),
      ["_since_setpoint", "_window", ""].map((part) =>
        view.text("td.number.value", (status) => figure(own(status)[key + part])),
      ),
    );
  const squared = iseUnit(pv, project.time_unit);
  const rows = [
    row("ISE", "ise", squared),
    row("Predicted ISE", "predicted_ise", squared),
    row("IAE", "iae", pv.unit && `${pv.unit}·${project.time_unit}`),
  ];
  const waves = ({ oscillating, oscillation_amplitude: size, oscillation_period: period }) =>
    oscillating ? `±${withUnit(figure(size, 3), pv.unit)} every ${duration(period)}` : "none";
  const effort = (mv, read) =>
    view.text("span.value", (status) => read(status.performance.mv[mv.name]));
  return panel(
    "Performance",
    view.text("span.quiet", (status) => `The window is ${duration(status.performance.window)}`),
    el(
      "div.halves",
      table(["", ">Since setpoint", ">Window", ">Run"], el("tbody", rows)),
      facts([
        ["Real / predicted", view.text("span.value", (status) => figure(own(status).ratio, 3))],
        ["Oscillation", view.text("span.value", (status) => waves(own(status)))],
        ...mvs.flatMap((mv) => [
          [`${mv.name}, travel`, effort(mv, ({ travel }) => withUnit(figure(travel), mv.unit))],
          [`${mv.name}, at a limit`, effort(mv, (each) => duration(each.time_at_limit))],
        ]),
      ]),
    ),
  );
}
