// A node-opcua server and client, driven by one JSON command per line of standard input.
// Answers begin with "> ", because the library prints on standard output too. See tests/peers.py.
const fs = require("node:fs");
const path = require("node:path");
const readline = require("node:readline");
const ua = require("node-opcua");

const folder = process.argv[2];
let server;
let variables;
let writes;

function certificateStore(name, acceptAny) {
  const rootFolder = path.join(folder, name);
  return new ua.OPCUACertificateManager({
    rootFolder,
    automaticallyAcceptUnknownCertificate: acceptAny,
  });
}

const serverStore = certificateStore("server", false);
const userStore = certificateStore("users", false);
const clientStore = certificateStore("client", true);

function addVariable(parent, name, { namespace, type, value, writable }) {
  const held = { type, value, status: "Good" };
  const access = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
  variables[name] = held;
  server.engine.addressSpace.getNamespace(namespace).addVariable({
    organizedBy: parent,
    browseName: name,
    nodeId: `s=${name}`,
    dataType: type,
    accessLevel: access,
    userAccessLevel: access,
    minimumSamplingInterval: 1,
    value: {
      timestamped_get: () =>
        new ua.DataValue({
          value: variant(held.type === "Duration" ? "Double" : held.type, held.value),
          statusCode: ua.StatusCodes[held.status],
          sourceTimestamp: new Date(),
        }),
      set: (given) => {
        held.value = given.value;
        return ua.StatusCodes.Good;
      },
    },
  });
}

function variant(type, value) {
  const number = value === "NaN" ? NaN : value;
  return new ua.Variant({ dataType: type, arrayType: "Scalar", value: number });
}

function recordWrite(request) {
  if (!(request instanceof ua.WriteRequest)) return;
  for (const { nodeId, value } of request.nodesToWrite) {
    writes.push({
      name: nodeId.value,
      type: ua.DataType[value.value.dataType],
      value: value.value.value,
      stamped: Boolean(value.sourceTimestamp || value.serverTimestamp),
    });
  }
}

async function inSession({ url, mode = "None", policy = "Basic256Sha256", user, password }, work) {
  const client = ua.OPCUAClient.create({
    applicationName: "peer",
    securityMode: mode,
    securityPolicy: ua.SecurityPolicy[mode === "None" ? "None" : policy],
    clientCertificateManager: clientStore,
    endpointMustExist: false,
    connectionStrategy: { maxRetry: 0 },
  });
  try {
    await client.connect(url);
    const login = user && { type: ua.UserTokenType.UserName, userName: user, password };
    const session = await (login ? client.createSession(login) : client.createSession());
    const namespaces = await session.readNamespaceArray();
    const id = (node) => node.replace(/^nsu=([^;]+)/, (_, uri) => `ns=${namespaces.indexOf(uri)}`);
    try {
      return await work(session, id);
    } finally {
      await session.close();
    }
  } finally {
    await client.disconnect();
  }
}

const commands = {
  async serve({ port, namespaces, nodes, users, trusted, limit, sessions }) {
    await commands.stop();
    variables = {};
    writes = [];
    server = new ua.OPCUAServer({
      port,
      host: "127.0.0.1",
      hostname: "127.0.0.1",
      serverCertificateManager: serverStore,
      userCertificateManager: userStore,
      securityPolicies: ["None", "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"].map(
        (name) => ua.SecurityPolicy[name],
      ),
      userManager: { isValidUser: (name, password) => users[name] === password },
      serverCapabilities: {
        maxSessions: sessions,
        operationLimits: { maxNodesPerRead: limit, maxNodesPerWrite: limit },
      },
    });
    await server.initialize();
    for (const file of trusted) {
      await serverStore.trustCertificate(fs.readFileSync(file));
      await userStore.trustCertificate(fs.readFileSync(file));
    }
    const space = server.engine.addressSpace;
    namespaces.forEach((uri) => space.registerNamespace(uri));
    const rig = space.getOwnNamespace().addFolder(space.rootFolder.objects, "Rig");
    for (const [name, node] of Object.entries(nodes)) addVariable(rig, name, node);
    server.on("request", recordWrite);
    await server.start();
    return server.certificateFile;
  },
  async stop() {
    await server?.shutdown(0);
    server = undefined;
  },
  set: ({ name, ...changes }) => Object.assign(variables[name], changes),
  writes: () => writes.splice(0),
  sessions: () => server.currentSessionCount,
  async clientCertificate() {
    const client = ua.OPCUAClient.create({ applicationName: "peer", clientCertificateManager: clientStore });
    await clientStore.initialize();
    await client.createDefaultCertificate();
    return client.certificateFile;
  },
  read: ({ nodes, ...login }) =>
    inSession(login, async (session, id) =>
      (await session.read(nodes.map((node) => ({ nodeId: id(node) })))).map((data) => ({
        value: data.value.value,
        type: ua.DataType[data.value.dataType],
        status: data.statusCode.name,
      })),
    ),
  write: ({ values, ...login }) =>
    inSession(login, async (session, id) => {
      const items = Object.entries(values).map(([node, [type, value]]) => ({
        nodeId: id(node),
        attributeId: ua.AttributeIds.Value,
        value: { value: variant(type, value) },
      }));
      return (await session.write(items)).map((status) => status.name);
    }),
};

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const { command, ...options } = JSON.parse(line);
    try {
      console.log(`\n> ${JSON.stringify({ result: (await commands[command](options)) ?? null })}`);
    } catch (error) {
      console.log(`\n> ${JSON.stringify({ error: String(error) })}`);
    }
  }
  process.exit(0);
})();
