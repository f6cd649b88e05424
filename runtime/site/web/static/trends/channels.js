// The points of recorded lines: the history, and after its end the live statuses.

import { get } from "../client.js";

const POINTS = 500;
const MOST_LIVE = 2000;

export class Channels {
  #lines;
  #past = null;
  #live = [];
  #asked = 0;

  constructor(lines) {
    this.#lines = lines.filter((line) => line.channel);
  }

  add(status) {
    this.#live.push({ utc: status.utc, values: this.#lines.map((line) => line.read(status)) });
    if (this.#live.length > MOST_LIVE) this.#live.shift();
  }

  /** Fetch a stretch of history. Of requests that overlap, the last one made wins. */
  async load([from, to]) {
    const mine = ++this.#asked;
    const query = new URLSearchParams({ from, to, points: POINTS });
    for (const { channel } of this.#lines) query.append("signal", channel);
    const past = await get(`api/history?${query}`);
    if (mine === this.#asked) this.#past = past;
  }

  /** [utc, value] pairs. A stretch of several records is drawn through both its extremes. */
  points(line, following) {
    const points = [];
    const { utc = [], low, high } = this.#past ?? {};
    utc.forEach((time, k) => {
      const ends = [low[line.channel][k], high[line.channel][k]];
      const last = points.at(-1)?.[1] ?? ends[0];
      if (Math.abs(ends[1] - last) < Math.abs(ends[0] - last)) ends.reverse();
      for (const value of new Set(ends)) points.push([time, value]);
    });
    const column = this.#lines.indexOf(line);
    const newer = following ? this.#live.filter((sample) => sample.utc > (utc.at(-1) ?? 0)) : [];
    return [...points, ...newer.map(({ utc: time, values }) => [time, values[column]])];
  }
}
