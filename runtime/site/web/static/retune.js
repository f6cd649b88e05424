// Retuning: what the model says of the new settings is shown before they are sent.

import { post } from "./client.js";
import { ask, explain, toast } from "./dialog.js";
import { el, table } from "./dom.js";
import { figure } from "./format.js";
import { mayOperate } from "./signin.js";

const MOST_LISTED = 8;
const FIGURES = {
  ise_total: "ISE of setpoint steps, scaled",
  ms: "Peak sensitivity",
  mt: "Peak complementary sensitivity",
  effort: "Peak MV effort",
};

/** Offer to load `content`, a file or its tables. Gives why it does not fit, if it does not. */
export async function retune(content, changes) {
  if (!(await mayOperate())) return "";
  toast("Checking against the model…");
  let preview;
  try {
    preview = await post("api/settings/check", content);
  } catch (error) {
    return explain(error);
  } finally {
    toast("");
  }
  const more = changes.length - MOST_LISTED;
  const listed = [...changes.slice(0, MOST_LISTED), ...(more > 0 ? [`and ${more} more`] : [])];
  const body = [
    el(
      "ul",
      listed.map((change) => el("li", change)),
    ),
    verdict(preview),
    preview.outdated &&
      el("p.caution", "They were designed for an older model than the project's."),
    el(
      "p.quiet",
      "They take over without a bump, and last until the run ends. No file is changed.",
    ),
  ];
  const action = () => post("api/settings", content);
  if (await ask({ title: "Load these settings?", body, action })) toast("Done.");
  return "";
}

function verdict({ in_force: before, proposed: after }) {
  if (!after) return el("p.caution", "There is no model to check them against.");
  if (!after.stable)
    return el("p.problem", "The model says that the loop is UNSTABLE with these settings.");
  const cell = (figures, key) => el("td.number", figure(figures?.stable ? figures[key] : null, 3));
  const rows = Object.entries(FIGURES).map(([key, title]) =>
    el("tr", el("th", { scope: "row" }, title), cell(before, key), cell(after, key)),
  );
  return table(["Stable, by the model", ">Now", ">New"], el("tbody", rows));
}
