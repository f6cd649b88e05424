// Analogue indicators: where a value stands against its setpoint and its limits, at a glance.

import { el, setText } from "./dom.js";
import { alarmsOf, inputOf, outputValue } from "./marks.js";

const LIMITS = ["low_low", "low", "high", "high_high"];
const short = (value) => String(Number(value.toPrecision(6)));

export const alarmLimits = (signal) =>
  LIMITS.filter((kind) => signal.alarm[kind] != null).map((kind) => [kind, signal.alarm[kind]]);

/** The limits that the project gives, with a margin; else five `scale`s about nominal. */
function spanOf(signal) {
  const alarms = alarmLimits(signal);
  const has = (side) => alarms.some(([kind]) => kind.startsWith(side));
  const near = [-5, 5].map((steps) => signal.nominal + steps * signal.scale);
  const usual = signal.setpoint_limits ?? signal.range ?? near;
  const ends = [...alarms.map(([, x]) => x), ...(signal.setpoint_limits ?? [])];
  if (!has("low")) ends.push(usual[0]);
  if (!has("high")) ends.push(usual[1]);
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  const margin = (high - low || signal.scale) * 0.1;
  return [low - margin, high + margin];
}

/** Put a part at `value`. Styles are set by script, which the security policy allows. */
function place(node, value, [low, high]) {
  node.hidden = value == null;
  const share = Math.min(Math.max((value - low) / (high - low), 0), 1);
  node.style.setProperty("--at", `${(share * 100).toFixed(1)}%`);
}

const widened = (span, value) => [
  Math.min(span[0], value ?? span[0]),
  Math.max(span[1], value ?? span[1]),
];

export function inputGauge(view, signal) {
  let span = spanOf(signal);
  const [pointer, setpoint] = [el("i.pointer"), el("i.setpoint")];
  const zones = alarmLimits(signal).map(([kind, limit]) => {
    const side = kind.startsWith("low") ? "below" : "above";
    return { kind, limit, zone: el(`i.zone.${side}`), label: el("i.label", short(limit)) };
  });
  const labelled = zones.filter(
    ({ kind }) => !zones.some((inner) => kind.startsWith(`${inner.kind}_`)),
  );
  view.follow((status) => {
    const now = inputOf(status, signal.name);
    const active = alarmsOf(status, [signal.name]).filter((alarm) => alarm.active);
    span = widened(span, now.target);
    place(pointer, now.value, span);
    place(setpoint, now.setpoint, span);
    for (const { kind, limit, zone, label } of zones) {
      place(zone, limit, span);
      place(label, limit, span);
      zone.dataset.alarm = active.find((alarm) => alarm.kind === kind)?.priority ?? "";
    }
  });
  const track = el(
    "div.track",
    zones.map(({ zone }) => zone),
  );
  const labels = labelled.map(({ label }) => label);
  return el("div.gauge", { "aria-hidden": "true" }, track, labels, setpoint, pointer);
}

export function outputGauge(view, mv) {
  let span = mv.limits ?? [-1, 1].map((steps) => mv.nominal + steps * mv.scale);
  const [fill, ends] = [el("i.fill"), [el("i.label.first"), el("i.label.last")]];
  view.follow((status) => {
    const value = outputValue(mv.name)(status);
    if (!mv.limits) span = widened(span, value);
    place(fill, value, span);
    ends.forEach((end, k) => setText(end, mv.limits ? short(span[k]) : ""));
  });
  return el("div.gauge", { "aria-hidden": "true" }, el("div.track", fill), ends);
}
