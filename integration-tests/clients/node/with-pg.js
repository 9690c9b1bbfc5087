// @ts-check
// node-postgres: a pool, named statements, portals read in batches, and COPY streams.

const assert = require("node:assert/strict");
const { Readable } = require("node:stream");
const { text } = require("node:stream/consumers");
const { pipeline } = require("node:stream/promises");
const { Pool } = require("pg");
const copy = require("pg-copy-streams");

const COUNT = "SELECT count(*)::int AS n FROM doctor WHERE on_call";

/** @param {import("pg").PoolClient} client @returns {Promise<void>} */
async function exercise(client) {
  const row = {
    id: 1,
    word: "naïve 'quote' \\ 日本",
    amount: "-12345.678",
    ratio: 0.1,
    flag: true,
    day: new Date(2024, 1, 29),
    moment: new Date("2024-02-29T23:59:59.999Z"),
    key: "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11",
    bytes: Buffer.from([0, 255, 92]),
    list: [1, null, 3],
    document: { a: [1] },
  };
  const marks = Object.keys(row).map((_, n) => `$${n + 1}`);
  const inserted = await client.query(`INSERT INTO sample VALUES (${marks})`, Object.values(row));
  assert.deepEqual([inserted.rowCount, inserted.fields, inserted.rows], [1, [], []]);
  assert.deepEqual((await client.query("SELECT * FROM sample WHERE id = $1", [1])).rows, [row]);

  for (let id = 10; id < 60; id++) {
    await client.query({ name: "add", text: "INSERT INTO sample (id) VALUES ($1)", values: [id] });
  }
  await assert.rejects(client.query({ name: "add", values: [10] }), { code: "23505" });
  const results = await client.query("DELETE FROM sample WHERE id = 10; UPDATE sample SET flag = false; SELECT 1");
  assert.deepEqual(results.map((result) => result.rowCount), [1, 50, 1]);
  const batched = await client.query({ text: "UPDATE sample SET flag = true RETURNING id", rows: 7 });
  assert.equal(batched.rows.length, 50);

  const lines = Array.from({ length: 1000 }, (_, n) => `${n + 1000}\n`);
  await pipeline(Readable.from(lines), client.query(copy.from("COPY sample (id) FROM STDIN")));
  const copied = client.query(copy.to("COPY (SELECT id FROM sample WHERE id >= 1000 ORDER BY id) TO STDOUT"));
  assert.equal(await text(copied), lines.join(""));
}

/** @returns {Promise<void>} */
async function main() {
  const pool = new Pool();
  const [alice, bob] = await Promise.all([pool.connect(), pool.connect()]);
  await exercise(alice);
  for (const [name, client] of Object.entries({ Alice: alice, Bob: bob })) {
    await client.query("BEGIN");
    assert.deepEqual((await client.query(COUNT)).rows, [{ n: 2 }]);
    await client.query("UPDATE doctor SET on_call = false WHERE name = $1", [name]);
  }
  await alice.query("COMMIT");
  console.log(await bob.query("COMMIT").then(() => "both committed", (error) => `refused with ${error.code}`));
  await bob.query(COUNT);
  alice.release();
  bob.release();
  await pool.end();
}

main();
