// What has a page of its own: a PV with its MVs, an MV that is left over, or a monitor.

export function loopsOf(project) {
  const signal = new Map([...project.pv, ...project.mv].map((each) => [each.name, each]));
  return [
    ...project.loops.map(({ pv, mvs, others }) =>
      loopOf({ pv: signal.get(pv), mvs: mvs.map((name) => signal.get(name)), others }),
    ),
    ...project.monitor.map((monitor) => loopOf({ monitor, mvs: [], others: [] })),
  ];
}

function loopOf(parts) {
  const input = parts.pv ?? parts.monitor;
  const signals = input ? [input, ...parts.mvs] : parts.mvs;
  const names = signals.map((signal) => signal.name);
  return { ...parts, input, signals, names, name: names[0], href: hrefOf(names[0]) };
}

/** The address of the page that shows a signal. */
export const hrefOf = (name) => `#/loop/${encodeURIComponent(name)}`;
