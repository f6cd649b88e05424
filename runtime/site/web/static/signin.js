// Signing in and out.

import { get, keepToken, Refusal } from "./client.js";
import { connection, reconnect, refreshProject } from "./connection.js";
import { ask } from "./dialog.js";
import { el } from "./dom.js";

export function signIn({ toOperate = false } = {}) {
  const input = el("input", { type: "password", autocomplete: "off", autofocus: true });
  const files = toOperate ? "operator.token" : "operator.token, or in viewer.token to look only";
  return ask({
    title: toOperate ? "Sign in to operate" : "Sign in",
    body: [
      el("label.field", "Token", input),
      el("p.quiet", `It is in the controller's data folder, in ${files}.`),
    ],
    verb: "Sign in",
    offline: true,
    action: async () => {
      const token = input.value.trim();
      const wrong = new Refusal(401, "That is not a token of this controller.");
      if (!/^[\w.~+/=-]+$/.test(token)) throw wrong;
      const { role } = await get("api/project", { token }).catch((error) => {
        throw error.status === 401 ? wrong : error;
      });
      if (toOperate && role !== "operator")
        throw new Refusal(403, "That token is only for viewing.");
      keepToken(token);
      await refreshProject();
    },
  });
}

export function signOut() {
  keepToken(null);
  refreshProject().catch(reconnect);
}

/** Whether this tab may operate, after asking for the token if it has none that may. */
export const mayOperate = async () =>
  connection.project.role === "operator" || signIn({ toOperate: true });
