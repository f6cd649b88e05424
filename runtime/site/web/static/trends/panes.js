// What is drawn for a loop: the PV against its setpoint, the MVs, and the ISE against the model's.

import { iseUnit } from "../format.js";
import { alarmLimits } from "../gauges.js";
import { inputValue, outputValue } from "../marks.js";
import { isePoints } from "./ise.js";

const MOST_MVS = 3;

// A line has either a `channel` of the history with the way to `read` it live, or its own `points`.
const line = (label, source, look = "solid") => ({ label, look, ...source });

export function panesOf(project, { input, pv, mvs }) {
  return [
    input && inputPane(input, pv),
    ...mvs.slice(0, MOST_MVS).map(outputPane),
    pv && isePane(project, pv),
  ].filter(Boolean);
}

function inputPane({ name, unit, scale, ...signal }, pv) {
  const setpoint = { channel: `${name}.sp`, read: (status) => status.pv[name].setpoint };
  return {
    kind: "input",
    unit,
    leastSpan: scale / 10,
    limits: alarmLimits(signal).map(([kind, at]) => [kind.replace("_", "-"), at]),
    lines: [
      line(name, { channel: name, read: inputValue(name) }),
      ...(pv ? [line("setpoint", setpoint, "dashed")] : []),
    ],
  };
}

function outputPane({ name, unit, scale, limits, has_readback }) {
  const readback = { channel: `${name}.readback`, read: (status) => status.mv[name].readback };
  return {
    kind: "output",
    unit,
    leastSpan: scale / 100,
    limits: (limits ?? []).map((at) => ["limit", at]),
    lines: [
      line(name, { channel: name, read: outputValue(name) }),
      ...(has_readback ? [line("read-back", readback, "dashed")] : []),
    ],
  };
}

function isePane(project, pv) {
  return {
    kind: "ise",
    unit: iseUnit(pv, project.time_unit),
    leastSpan: pv.scale ** 2 / 100,
    limits: [],
    lines: [
      line("ISE", { points: () => isePoints(pv.name, false) }),
      line("predicted", { points: () => isePoints(pv.name, true) }, "band"),
    ],
  };
}
