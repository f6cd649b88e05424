// How states are drawn. Each that has a colour also has a shape or a word.

import { el, setText } from "./dom.js";
import { amount } from "./format.js";

const RANK = { high: "1", medium: "2", low: "3" };
const KINDS = { low_low: "low-low", high_high: "high-high", bad: "bad reading" };

export function alarmMark({ priority, active, acknowledged }) {
  const state = `${active ? "" : ".over"}${acknowledged ? "" : ".unseen"}`;
  const label = `${priority} priority${acknowledged ? "" : ", not acknowledged"}`;
  return el(`span.mark.${priority}${state}`, { role: "img", "aria-label": label }, RANK[priority]);
}

export function alarmChip(alarm) {
  const kind = KINDS[alarm.kind] ?? alarm.kind.replaceAll("_", " ");
  const words = alarm.active ? kind : `was ${kind}`;
  return el("span.chip", { title: alarm.text }, alarmMark(alarm), words);
}

export const alarmsOf = (status, names) => status.alarms.filter((a) => names.includes(a.source));

/** A word that is plain when `tone` is empty, and else is a "notice", a "fault" or "bad". */
export const flag = (word, tone) => el(tone ? `span.flag.${tone}` : "span.flag", word);

export function modeFlags(view, name) {
  const read = ({ mv }) => {
    const { mode, tripped, holding, taken } = mv[name];
    return { mode, tripped, holding, taken };
  };
  return view.region("span.flags", read, ({ mode, tripped, holding, taken }) => [
    flag(mode, { auto: "", safe: "fault" }[mode] ?? "notice"),
    tripped && flag("tripped", "fault"),
    holding && flag("holding", "bad"),
    !taken && el("span.quiet", "not driven"),
  ]);
}

/** A live value and its unit. `read` gives null for one that is bad, and then no number shows. */
export function reading(view, signal, read) {
  const value = el("span.value");
  view.follow((status) => {
    const now = read(status);
    setText(value, now == null ? "BAD" : amount(now, signal));
    value.classList.toggle("bad", now == null);
  });
  return el("span.reading", value, el("span.unit", signal.unit));
}

export const inputOf = (status, name) =>
  Object.hasOwn(status.pv, name) ? status.pv[name] : status.monitor[name];
export const inputValue = (name) => (status) => inputOf(status, name).value;
export const outputValue = (name) => (status) =>
  status.mv[name].reachable ? status.mv[name].value : null;
