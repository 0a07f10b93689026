// Work that is repeated for as long as someone looks at the page.

export class Repeater {
  #work;
  #interval;
  #timer = 0;
  #isBusy = false;
  #isDueAgain = false;
  #isStopped = false;

  /**
   * @param {() => Promise<void>} work
   * @param {number} interval The milliseconds from the end of one run to the next.
   */
  constructor(work, interval) {
    this.#work = work;
    this.#interval = interval;
    document.addEventListener("visibilitychange", this.now);
  }

  /** Run it at once, or as soon as the present run has ended. */
  now = async () => {
    clearTimeout(this.#timer);
    if (this.#isStopped || document.hidden) return;
    if (this.#isBusy) {
      this.#isDueAgain = true;
      return;
    }
    this.#isBusy = true;
    this.#isDueAgain = false;
    try {
      await this.#work();
    } finally {
      this.#isBusy = false;
      this.#timer = setTimeout(this.now, this.#isDueAgain ? 0 : this.#interval);
    }
  };

  stop() {
    this.#isStopped = true;
    document.removeEventListener("visibilitychange", this.now);
  }
}

/**
 * Make a function that calls `action` once it has not been called itself for a moment.
 * @param {() => void} action
 */
export function onceAtRest(action) {
  let timer = 0;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(action, 150);
  };
}
