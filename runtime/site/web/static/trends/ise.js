// The real and the predicted ISE since this page opened. The history does not hold these totals.

const MOST = 1200;
let samples = [];

export function rememberIse(status) {
  if (samples.at(-1)?.origin !== status.scan.origin) samples = []; // A new run.
  const totals = Object.entries(status.performance.pv).map(([name, each]) => [
    name,
    [each.ise, each.predicted_ise],
  ]);
  samples.push({ origin: status.scan.origin, utc: status.utc, totals: new Map(totals) });
  if (samples.length > MOST) {
    // The older half is thinned, so the last minutes keep their detail however long we run.
    samples = samples.filter((_, k) => k > MOST / 2 || k % 2 === 0);
  }
}

/** [utc, value] pairs of a PV's ISE. */
export const isePoints = (name, predicted) =>
  samples.map(({ utc, totals }) => [utc, totals.get(name)?.[Number(predicted)] ?? null]);
