// Usage: node alarms.js URL. Follows the alarm list, and acknowledges all that is in it.
const ua = require("node-opcua-client");

const say = (value) => console.log(`RESULT ${JSON.stringify(value)}`);

async function until(condition) {
  while (!condition()) await new Promise((resolve) => setTimeout(resolve, 20));
}

async function main() {
  await ua.OPCUAClient.create({ endpointMustExist: false }).withSessionAsync(process.argv[2], async (session) => {
    const list = await ua.installAlarmMonitoring(session);
    const shown = () => list.alarms().map(({ conditionId, fields }) => [conditionId.value, fields.activeState.id.value, fields.ackedState.id.value]);
    for (const count of [1, 2]) {
      await until(() => list.length === count);
      say(shown());
    }
    say((await list.alarms()[0].acknowledge(session, "first")).name);
    await ua.acknowledgeAllConditions(session, "the rest");
    await until(() => shown().every(([, , acknowledged]) => acknowledged));
    say(shown());
  });
}

main().then(() => process.exit(0), (error) => { console.error(error); process.exit(1); });
