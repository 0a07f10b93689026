// Finding the tags that are not Good. The bridge polls only what someone wants, so each tag has to
// be read once for that.

/** @import { Tag } from "./types.js" */

import { MOST_NAMES, explained, readValues } from "./api.js";
import { counted, grouped, timeOfDay } from "./format.js";

// A write-only tag has this quality by design.
const FINE = ["Good", "BadNotReadable"];

export class QualityCheck {
  /** @type {Tag[]} */
  found = [];
  #tags;
  #read = 0;
  #endedAt = 0;
  #failure = "";
  #isCancelled = false;

  /** @param {Tag[]} tags of one station */
  constructor(tags) {
    this.#tags = tags;
  }

  /** @param {() => void} progressed */
  async run(progressed) {
    try {
      while (this.#read < this.#tags.length && !this.#isCancelled) {
        await this.#readSome();
        progressed();
      }
    } catch (error) {
      this.#failure = explained(error);
    }
    this.#endedAt = Date.now() / 1000;
    progressed();
  }

  async #readSome() {
    const tags = this.#tags.slice(this.#read, this.#read + MOST_NAMES);
    const values = await readValues(
      tags[0].station,
      tags.map((tag) => tag.name),
    );
    const notGood = values.filter((value) => !FINE.includes(value.quality));
    const names = new Set(notGood.map((value) => value.name));
    this.found.push(...tags.filter((tag) => names.has(tag.name)));
    this.#read += tags.length;
  }

  cancel() {
    this.#isCancelled = true;
  }

  get hasEnded() {
    return this.#endedAt > 0;
  }

  get summary() {
    const progress = `${grouped(this.#read)} of ${counted(this.#tags.length, "value")}`;
    if (this.#failure) return `Only ${progress} could be read. ${this.#failure}`;
    if (!this.hasEnded) return `Reading each once: ${progress}`;
    const share = `${grouped(this.found.length)} of ${grouped(this.#tags.length)}`;
    return `${share} not Good, as read at ${timeOfDay(this.#endedAt)}`;
  }
}
