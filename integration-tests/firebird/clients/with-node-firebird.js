// @ts-check
// node-firebird, which speaks the protocol itself: port, database, user, password.
const assert = require("node:assert/strict");
const firebird = require("node-firebird");

const [port, database, user, password] = process.argv.slice(2);
const login = { host: "127.0.0.1", port: Number(port), database, user, password };
const options = { ...login, lowercase_keys: true, blobAsText: true };

/** @returns {Promise<void>} */
async function exercise() {
  const db = await firebird.attachAsync(options);
  await db.queryAsync(
    "CREATE TABLE sample (id integer PRIMARY KEY, label varchar(20), moment timestamp, body blob sub_type text)",
  );
  const moment = new Date(2020, 1, 29, 10, 11, 12);
  const transaction = await db.transactionAsync();
  for (let id = 0; id < 300; id++) {
    await transaction.queryAsync("INSERT INTO sample VALUES (?, ?, ?, NULL)", [id, "naïve", moment]);
  }
  await assert.rejects(transaction.queryAsync("INSERT INTO sample (id) VALUES (0)"));
  await transaction.commitRetainingAsync();
  const body = "long ".repeat(30000);
  const returned = await transaction.queryAsync("UPDATE sample SET body = ? WHERE id = 7 RETURNING id", [body]);
  assert.deepEqual(returned, { id: 7 });
  await transaction.commitAsync();
  const rows = await db.queryAsync("SELECT * FROM sample ORDER BY id");
  assert.equal(rows.length, 300);
  assert.deepEqual(rows[7], { id: 7, label: "naïve", moment, body });

  const events = await db.attachEventAsync();
  let heard = false;
  events.on("post_event", () => (heard = true));
  await new Promise((resolve) => events.registerEvent(["ping"], resolve));
  while (!heard) {
    await db.queryAsync("EXECUTE BLOCK AS BEGIN POST_EVENT 'ping'; END");
    await new Promise((resolve) => setTimeout(resolve, 50));
  }
  await assert.rejects(firebird.attachAsync({ ...options, password: "wrong" }), { gdscode: 335544472 });
}

/** @returns {Promise<string>} */
async function skew() {
  const begin = async () => (await firebird.attachAsync(options)).transactionAsync();
  const [alice, bob] = [await begin(), await begin()];
  for (const doctor of [alice, bob]) {
    assert.equal(Number((await doctor.queryAsync("SELECT sum(on_call) AS n FROM doctor"))[0].n), 2);
  }
  await alice.queryAsync("UPDATE doctor SET on_call = 0 WHERE name = ?", ["Alice"]);
  await bob.queryAsync("UPDATE doctor SET on_call = 0 WHERE name = ?", ["Bob"]);
  await alice.commitAsync();
  try {
    await bob.commitAsync();
    return "both committed";
  } catch (error) {
    assert.match(String(error), /could not serialize access/);
    await bob.rollbackAsync();
    return "refused";
  }
}

exercise()
  .then(skew)
  .then((ending) => process.stdout.write(`${ending}\n`, () => process.exit()));
