// The page's start. It chooses the view from the address, and has it refresh while it is seen.

/** @import { Place } from "./place.js" */
/** @import { Status, View } from "./types.js" */

import { alarmHistoryView } from "./alarm-history.js";
import { alarmsView } from "./alarms.js";
import { Refusal, explained, get } from "./api.js";
import { byId, el, show } from "./dom.js";
import { dateTime } from "./format.js";
import { showFrame } from "./frame.js";
import { stationsView } from "./lines.js";
import { memoryView } from "./memory.js";
import { overview } from "./overview.js";
import { presentPlace } from "./place.js";
import { Repeater } from "./repeater.js";
import { tagsView } from "./tags.js";
import { traceView } from "./trace.js";
import { trendsView } from "./trend.js";

const USUAL_INTERVAL_MS = 1000;
const STATUS_TIMEOUT_MS = 4000;

/** @type {Map<string, (place: Place, refresh: () => void) => View>} */
const VIEWS = new Map(
  Object.entries({
    alarms: alarmsView,
    "alarm-history": alarmHistoryView,
    memory: memoryView,
    station: tagsView,
    stations: stationsView,
    trace: traceView,
    trends: trendsView,
  }),
);

const main = byId("main");
/** @type {Status | null} */
let status = null;
/** @type {{view: View, repeater: Repeater} | null} */
let shown = null;
let answeredAt = Date.now() / 1000;

async function refreshStatus() {
  try {
    const isFirst = status === null;
    status = /** @type {Status} */ (await get("status", {}, STATUS_TIMEOUT_MS));
    answeredAt = Date.now() / 1000;
    showFrame(status);
    showSilence("");
    if (isFirst) shown?.repeater.now();
  } catch (error) {
    status = null;
    const since = dateTime(answeredAt);
    const cause = error instanceof Refusal ? ` It says: ${error.message}` : "";
    showSilence(
      `The bridge has not answered since ${since}. These values are not current.${cause}`,
    );
  }
}

/** @param {string} text It is empty while the bridge answers. */
function showSilence(text) {
  const banner = byId("lost");
  show(banner, text);
  banner.hidden = !text;
  document.body.classList.toggle("stale", Boolean(text));
}

function openView() {
  shown?.repeater.stop();
  shown?.view.close?.();
  const place = presentPlace();
  const makeView = VIEWS.get(place.kind) ?? overview;
  const view = makeView(place, () => repeater.now());
  const failure = el("p", { class: "failure", role: "alert", hidden: true });
  const repeater = new Repeater(() => update(view, failure), view.interval ?? USUAL_INTERVAL_MS);
  shown = { view, repeater };
  document.title = `${view.title} · opcua-bridge`;
  main.replaceChildren(failure, view.root);
  main.scrollTop = 0;
  if (status) showFrame(status);
  repeater.now();
}

/**
 * @param {View} view
 * @param {HTMLElement} failure where to say that the view could not be refreshed
 */
async function update(view, failure) {
  let problem = "";
  try {
    if (status) await view.update(status);
  } catch (error) {
    problem = `This view is not current. ${explained(error)}`;
  }
  failure.textContent = problem;
  failure.hidden = !problem;
  view.root.classList.toggle("stale", Boolean(problem) || !status);
}

addEventListener("hashchange", () => {
  openView();
  main.focus({ preventScroll: true });
});
addEventListener("resize", () => shown?.view.moved?.());
main.addEventListener("scroll", () => shown?.view.moved?.());
// Nothing is asked while the page is hidden, so its values are old when it returns.
document.addEventListener("visibilitychange", () => shown?.view.root.classList.add("stale"));
byId("skip").onclick = () => main.focus();

openView();
new Repeater(refreshStatus, USUAL_INTERVAL_MS).now();
