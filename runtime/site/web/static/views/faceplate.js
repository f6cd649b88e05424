// The controls of one loop.

import { changeMode, changeOutput, changeSetpoint } from "../actions.js";
import { button, el, facts, panel } from "../dom.js";
import { amount, typedNumber, withUnit } from "../format.js";
import { alarmLimits, inputGauge, outputGauge } from "../gauges.js";
import { hrefOf } from "../loops.js";
import { alarmChip, alarmsOf, inputValue, modeFlags, outputValue, reading } from "../marks.js";

const MOST_OTHERS = 12;

export function faceplate(view, project, loop, tools) {
  const others = loop.others
    .slice(0, MOST_OTHERS)
    .map((name) => el("a", { href: hrefOf(name) }, name));
  const made = panel(
    loop.name,
    tools,
    loop.input && inputPart(view, loop),
    loop.mvs.map((mv) => outputPart(view, project, mv)),
    others.length > 0 &&
      el("p.part.flags.quiet", "Also moved by", others, loop.others.length > MOST_OTHERS && "…"),
  );
  made.classList.add("faceplate");
  return made;
}

const between = (limits, unit) => withUnit(`${limits[0]} to ${limits[1]}`, unit);

/** A signal's alarms, or its description while it has none. */
const chips = (view, { name, description }) =>
  view.region(
    "div.flags",
    (status) => alarmsOf(status, [name]),
    (alarms) => (alarms.length ? alarms.map(alarmChip) : el("span.quiet", description)),
  );

function inputPart(view, { input, pv }) {
  const allowed = pv && (pv.setpoint_limits ?? pv.range);
  const limits = alarmLimits(input).map(([kind, x]) => [
    `Alarm, ${kind.replace("_", "-")}`,
    withUnit(x, input.unit),
  ]);
  const own = (status) => status.pv[pv.name];
  const ramp = (now) => (now.target === now.setpoint ? "" : `Ramping to ${amount(now.target, pv)}`);
  return el(
    "div.part",
    chips(view, input),
    el(
      "div.figure.large",
      el("span", pv ? "PV" : "Value"),
      reading(view, input, inputValue(input.name)),
    ),
    inputGauge(view, input),
    pv && [
      el(
        "div.figure",
        el("span", "Setpoint"),
        reading(view, pv, (status) => own(status).setpoint),
      ),
      view.text("p.quiet", (status) => ramp(own(status))),
      entry(`New setpoint of ${pv.name}`, pv, allowed, (value) => changeSetpoint(pv, value)),
    ],
    facts([...(allowed ? [["Setpoint limits", between(allowed, pv.unit)]] : []), ...limits]),
  );
}

function outputPart(view, project, mv) {
  const modes = ["auto", "manual", ...(mv.track ? ["track"] : []), "safe"];
  const buttons = modes.map((mode) => button(mode, () => changeMode(mv, mode)));
  const output = entry(`New output of ${mv.name}`, mv, mv.limits, (value) =>
    changeOutput(mv, value),
  );
  const readback = el(
    "div.figure",
    el("span", "Read-back"),
    reading(view, mv, (s) => s.mv[mv.name].readback),
  );
  readback.hidden = !mv.has_readback;
  view.follow((status) => {
    const { mode } = status.mv[mv.name];
    buttons.forEach((each, k) => each.setAttribute("aria-pressed", modes[k] === mode));
    for (const control of output.querySelectorAll("input, button"))
      control.disabled = mode !== "manual";
    output.querySelector("input").placeholder = mode === "manual" ? "New output" : "Only in manual";
  });
  const safe = typeof mv.safe === "number" ? withUnit(mv.safe, mv.unit) : mv.safe;
  const known = [
    ["Limits", mv.limits && between(mv.limits, mv.unit)],
    ["Rate limit", mv.rate && `${withUnit(mv.rate, mv.unit)} per ${project.time_unit}`],
    ["Safe value", safe],
    ["Tracks", mv.track],
  ];
  return el(
    "div.part",
    el("div.figure", el("h3", mv.name), modeFlags(view, mv.name)),
    chips(view, mv),
    el("div.figure.large", el("span", "MV"), reading(view, mv, outputValue(mv.name))),
    outputGauge(view, mv),
    readback,
    el("div.segments.modes", { role: "group", "aria-label": `Mode of ${mv.name}` }, buttons),
    output,
    facts(known.filter(([, value]) => value)),
  );
}

/** A field for a number. It is never filled from the status, so nothing changes under a hand. */
function entry(label, signal, limits, send) {
  const placeholder = label.split(" of ")[0];
  const input = el("input", {
    "aria-label": label,
    placeholder,
    autocomplete: "off",
    enterkeyhint: "go",
  });
  if (limits?.[0] >= 0) input.inputMode = "decimal"; // A tablet's keypad has no minus sign.
  const problem = el("p.problem", { role: "alert" });
  const onsubmit = async (event) => {
    event.preventDefault();
    const value = typedNumber(input.value);
    problem.textContent = "";
    if (Number.isNaN(value)) problem.textContent = "Type a number.";
    else if (limits && !(limits[0] <= value && value <= limits[1])) {
      problem.textContent = `Give a value from ${between(limits, signal.unit)}.`;
    } else if (await send(value)) input.value = "";
  };
  return el("form", { onsubmit }, el("div.entry", input, el("button", "Set")), problem);
}
