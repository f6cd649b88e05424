// The alarms that are active, or that nobody has acknowledged yet.

import { acknowledge } from "../actions.js";
import { button, el, panel, table } from "../dom.js";
import { dateAndTime } from "../format.js";
import { hrefOf } from "../loops.js";
import { alarmMark } from "../marks.js";

export function alarms(view, project) {
  const signals = new Set(
    [...project.pv, ...project.mv, ...project.monitor].map(({ name }) => name),
  );
  const waiting = (status) => status.alarms.filter((alarm) => !alarm.acknowledged);
  const all = button("Acknowledge all", () => acknowledge(waiting(view.status)));
  view.follow((status) => (all.disabled = waiting(status).length === 0));
  const row = (alarm) =>
    el(
      alarm.acknowledged ? "tr" : "tr.waiting",
      el("td", el("span.chip", alarmMark(alarm), alarm.priority)),
      el("td.time", dateAndTime(alarm.since)),
      el(
        "td.source",
        signals.has(alarm.source)
          ? el("a", { href: hrefOf(alarm.source) }, alarm.source)
          : alarm.source,
      ),
      el("td.words", alarm.text),
      el("td", alarm.active ? "active" : "over"),
      el(
        "td.number",
        alarm.acknowledged
          ? el("span.quiet", "acknowledged")
          : button("Acknowledge", () => acknowledge([alarm])),
      ),
    );
  const list = view.region(
    "div",
    (status) => status.alarms,
    (standing) =>
      standing.length
        ? table(
            ["Priority", "Since", "Source", "Alarm", "State", ""],
            el("tbody", standing.map(row)),
          )
        : el(
            "p.empty",
            "No alarm is active or waits to be acknowledged. Past ones are under Events.",
          ),
  );
  return panel("Alarms", all, list);
}
