// Light or dark: as the system has it, until the operator chooses.

const KEY = "loopwright.theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;

export function applyTheme() {
  root.dataset.theme = localStorage.getItem(KEY) ?? (system.matches ? "dark" : "light");
}

export function switchTheme() {
  localStorage.setItem(KEY, root.dataset.theme === "dark" ? "light" : "dark");
  applyTheme();
}

/** One of theme.css's colours, for a chart. */
export const colour = (name) => getComputedStyle(root).getPropertyValue(`--${name}`).trim();

system.addEventListener("change", applyTheme);
