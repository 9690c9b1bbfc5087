"""asyncpg: binary throughout, Flush instead of Sync while preparing, row limits, and binary COPY."""

import asyncio
import io

import asyncpg
from samples import COLUMNS, COUNT, VALUES


async def exercise(conn: asyncpg.Connection) -> None:
    marks = ", ".join(f"${n}" for n in range(1, 12))
    assert await conn.execute(f"INSERT INTO sample VALUES ({marks})", 1, *VALUES, '{"a": 1}') == "INSERT 0 1"
    row = await conn.fetchrow(f"SELECT {COLUMNS}, document FROM sample WHERE key = $1", VALUES[6])
    assert tuple(row) == (*VALUES, '{"a": 1}'), row

    await conn.execute("CREATE TYPE mood AS ENUM ('calm', 'busy')")
    assert await conn.fetchval("SELECT $1::mood[]", ["busy"]) == ["busy"]

    await conn.executemany("INSERT INTO sample (id) VALUES ($1)", [(n,) for n in range(10, 2010)])
    update = await conn.prepare("UPDATE sample SET flag = $1 WHERE id >= $2")
    assert update.get_attributes() == ()
    assert await update.fetchval(True, 2000) is None
    assert update.get_statusmsg() == "UPDATE 10"

    records = [(n, "copied") for n in range(5000, 6000)]
    assert await conn.copy_records_to_table("sample", records=records, columns=["id", "word"]) == "COPY 1000"
    output = io.BytesIO()
    await conn.copy_from_query("SELECT word FROM sample WHERE id >= $1", 5000, output=output)
    assert output.getvalue() == b"copied\n" * 1000

    async with conn.transaction():
        assert len([row async for row in conn.cursor("SELECT id FROM sample", prefetch=700)]) == 3001


async def main() -> None:
    async with asyncpg.create_pool(min_size=2, max_size=2) as pool:
        async with pool.acquire() as conn:
            await exercise(conn)
        async with pool.acquire() as alice, pool.acquire() as bob:
            transactions = [alice.transaction(), bob.transaction(isolation="read_committed")]
            for name, conn, transaction in zip(["Alice", "Bob"], [alice, bob], transactions):
                await transaction.start()
                assert await conn.fetchval(COUNT) == 2
                await conn.execute("UPDATE doctor SET on_call = false WHERE name = $1", name)
            try:
                for transaction in transactions:
                    await transaction.commit()
                print("both committed")
            except asyncpg.SerializationError as error:
                assert await bob.fetchval(COUNT) == 1
                print("refused with", error.sqlstate)


asyncio.run(main())
