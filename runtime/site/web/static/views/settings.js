// The settings in force, and the ways to replace them: new gains, a file, or the ones before.

import { undoRetuning } from "../actions.js";
import { get } from "../client.js";
import { button, el, facts, panel, table } from "../dom.js";
import { typedNumber } from "../format.js";
import { retune } from "../retune.js";

const GAINS = ["kp", "ki", "kd", "filter"];

export function settings(view, project) {
  const [summary, gains, text] = [el("div"), el("div"), el("div")];
  const problem = el("p.problem", { role: "alert" });
  let shown;

  async function load() {
    const inForce = await get("api/settings");
    if (inForce.text === shown) return;
    shown = inForce.text;
    summary.replaceChildren(describe(inForce));
    gains.replaceChildren(inForce.gains.length ? gainsPanel(project, inForce, propose) : "");
    text.replaceChildren(
      inForce.text
        ? el("details.panel", el("summary", "As a settings file"), el("pre", inForce.text))
        : "",
    );
  }

  async function propose(content, changes) {
    problem.textContent = await retune(content, changes);
    await load();
  }

  const file = el("input", { type: "file", accept: ".toml", hidden: true });
  file.addEventListener("change", async () => {
    const [chosen] = file.files;
    const content = new Blob([await chosen.arrayBuffer()]); // What is checked is what is sent.
    file.value = "";
    propose(content, [`The settings in ${chosen.name}`]);
  });
  const undo = button("Undo retuning", async () => (await undoRetuning()) && load());
  view.follow((status) => (undo.disabled = !status.can_undo));
  view.repeat(5, load);
  const tools = [file, button("Load a file…", () => file.click()), undo];
  return el("div.stack.narrow", panel("Settings in force", tools, summary, problem), gains, text);
}

function inWords(value) {
  if (value === null || typeof value !== "object") return String(value);
  if (Array.isArray(value)) return value.map(inWords).join(", ");
  return Object.entries(value)
    .map(([key, each]) => `${key}: ${inWords(each)}`)
    .join("; ");
}

function describe({ law, method, options, source, outdated }) {
  if (!law)
    return el(
      "p.empty",
      "There are none, so no MV can be in auto. Make some with loopwright design, and load the file.",
    );
  const given = Object.entries(options).map(([key, value]) => [key, inWords(value)]);
  return el(
    "div",
    facts([["Law", law], ["Method", method || "by hand"], ...given, ["Source", source]]),
    outdated && el("p.caution", "These were designed for an older model than the project's."),
  );
}

function gainsPanel(project, inForce, propose) {
  const rounded = (value) => String(Number(value.toPrecision(6)));
  const fields = [];
  const row = (term) =>
    el(
      "tr",
      el("th", { scope: "row" }, term.mv),
      el("td", term.pv),
      GAINS.map((key) => {
        const label = `${key} from ${term.pv} to ${term.mv}`;
        const input = el("input", {
          value: rounded(term[key]),
          "aria-label": label,
          autocomplete: "off",
        });
        input.addEventListener("input", () =>
          input.classList.toggle("edited", input.value !== input.defaultValue),
        );
        fields.push({ term, key, label, input });
        return el("td.number", input);
      }),
      el("td.small", unitOf(project, term)),
    );
  const problem = el("p.problem", { role: "alert" });
  const onsubmit = (event) => {
    event.preventDefault();
    const edited = fields.filter(({ input }) => input.value !== input.defaultValue);
    const wrong = edited.find(({ input }) => Number.isNaN(typedNumber(input.value)));
    problem.textContent = wrong
      ? `Type a number for ${wrong.label}.`
      : edited.length
        ? ""
        : "Change a gain first.";
    if (problem.textContent) return;
    const changes = edited.map(
      ({ label, input }) => `${label}: ${input.defaultValue} → ${typedNumber(input.value)}`,
    );
    propose(tablesOf(inForce, edited), changes);
  };
  const time = inForce.time_unit;
  const headings = [
    "MV",
    "PV",
    ">kp",
    `>ki (per ${time})`,
    `>kd (× ${time})`,
    `>filter (${time})`,
    "Unit of gain",
  ];
  const body = table(headings, el("tbody", inForce.gains.map(row)));
  return el(
    "form.gains",
    { onsubmit },
    panel("Gains", el("button", "Review changes…"), problem, body),
  );
}

function unitOf(project, term) {
  const unit = (signals, name) => signals.find((signal) => signal.name === name).unit;
  const [mv, pv] = [unit(project.mv, term.mv), unit(project.pv, term.pv)];
  return mv && pv ? `${mv} per ${pv}` : "";
}

/** The tables of a settings file. Gains that were not edited keep every digit. */
function tablesOf(inForce, edited) {
  const gains = Object.create(null);
  for (const { mv, pv, ...term } of inForce.gains) (gains[mv] ??= Object.create(null))[pv] = term;
  for (const { term, key, input } of edited)
    gains[term.mv][term.pv][key] = typedNumber(input.value);
  return { format: 1, law: "pid", time_unit: inForce.time_unit, gains };
}
