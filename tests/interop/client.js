// Usage: node client.js URL plain, or URL POLICY USER PASSWORD. Prints what it saw, as JSON.
const ua = require("node-opcua-client");

const [url, policy, userName, password] = process.argv.slice(2);
const id = (name) => `ns=2;s=Press1.${name}`;
const say = (step, value) => console.log(`RESULT ${JSON.stringify({ [step]: value })}`);

async function until(condition) {
  while (!condition()) await new Promise((resolve) => setTimeout(resolve, 20));
}

async function main() {
  const secure = policy !== "plain";
  const client = ua.OPCUAClient.create({
    securityMode: secure ? ua.MessageSecurityMode.SignAndEncrypt : ua.MessageSecurityMode.None,
    securityPolicy: secure ? ua.SecurityPolicy[policy] : ua.SecurityPolicy.None,
    connectionStrategy: { initialDelay: 200, maxDelay: 500, maxRetry: -1 },
  });
  let reconnections = 0;
  client.on("connection_reestablished", () => reconnections++);
  await client.connect(url);
  const session = await client.createSession(secure ? { type: ua.UserTokenType.UserName, userName, password } : undefined);

  session.requestedMaxReferencesPerNode = 7;
  const words = await ua.browseAll(session, { nodeId: id("Words.D0100-D0199"), referenceTypeId: "Organizes", resultMask: 63 });
  say("browsed", words.references.map((each) => each.browseName.name));
  const path = await session.translateBrowsePath(ua.makeBrowsePath("ObjectsFolder", "/2:Press1/2:Oven/2:Setpoint"));
  say("path", path.targets[0].targetId.toString());

  const [temperature, unit] = await session.read(["Temperature", "Temperature.EngineeringUnits"].map((name) => ({ nodeId: id(name) })));
  say("read", [temperature.value.value, temperature.statusCode.name, Boolean(temperature.sourceTimestamp && temperature.serverTimestamp), unit.value.value.unitId]);

  const write = async (name, dataType, value) => (await session.write({ nodeId: id(name), attributeId: 13, value: { value: { dataType, value } } })).name;
  say("written", [await write("Oven.Setpoint", "Float", 1.5), await write("D0101.03", "Boolean", true), await write("Recipe", "String", "온도"), await write("Temperature", "Double", 1)]);

  const subscription = await session.createSubscription2({ requestedPublishingInterval: 50, requestedLifetimeCount: 2000, requestedMaxKeepAliveCount: 10, publishingEnabled: true });
  const seen = [];
  const item = ua.ClientMonitoredItem.create(subscription, { nodeId: id("Level"), attributeId: 13 }, { samplingInterval: 20, queueSize: 50 }, ua.TimestampsToReturn.Both);
  // After reconnecting it asks for a Republish of a message that it is also being sent.
  item.on("changed", (value) => value.statusCode.isGood() && !seen.includes(value.value.value) && seen.push(value.value.value));
  await until(() => seen.length);
  await write("Level", "UInt16", 1);
  await until(() => seen.includes(1));

  say("waiting", "cut");
  // Values arrive while it is still mending its session, and the next blow must wait for that.
  const mended = (count) => reconnections >= count && !client.isReconnecting;
  await until(() => seen.includes(4) && mended(1));
  say("waiting", "restart");
  await until(() => seen.includes(5) && mended(2));
  say("subscribed", seen);
  say("reconnections", reconnections);

  const history = await session.readHistoryValue(id("Level"), new Date(Date.now() - 3600e3), new Date(Date.now() + 3600e3));
  say("history", history.historyData.dataValues.filter((each) => each.statusCode.isGood()).map((each) => each.value.value));
  await session.close();
  await client.disconnect();
}

main().then(() => process.exit(0), (error) => { console.error(error); process.exit(1); });
