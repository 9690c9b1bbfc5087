"""What applications written for READ COMMITTED do to a few rows at once."""

from applications.bench.workload import Script, Tables, Workload

CLIENTS = 8
# With fewer rows than clients, some are always in each other's way.
HOT_ROWS = 4
EVENTS = 20_000
SEATS_PER_EVENT = 20
# Producers and workers run equally often, so this many jobs keep the queue from running dry.
JOBS_AT_START = 2_000


def _increment(name: str, title: str, read: str) -> Workload:
    """The client adds one to a balance that it has read, so a lost update shows in the sum."""
    tables = f"""
        CREATE TABLE account (id int PRIMARY KEY, balance bigint NOT NULL);
        INSERT INTO account SELECT id, 0 FROM generate_series(1, {HOT_ROWS}) id;
    """
    script = rf"""
        \set id random(1, {HOT_ROWS})
        BEGIN;
        {read} \gset
        \set balance :balance + 1
        UPDATE account SET balance = :balance WHERE id = :id;
        COMMIT;
    """
    invariants = {"the balances add up to the commits": "SELECT sum(balance) = %(commits)s FROM account"}
    return Workload(name, title, CLIENTS, Tables(tables), [Script(name, script)], invariants)


def _parent_lock() -> Workload:
    tables = f"""
        CREATE TABLE event (id int PRIMARY KEY, seats int NOT NULL);
        CREATE TABLE ticket (id bigserial PRIMARY KEY, event_id int NOT NULL REFERENCES event);
        CREATE INDEX ON ticket (event_id);
        INSERT INTO event SELECT id, {SEATS_PER_EVENT} FROM generate_series(1, {EVENTS}) id;
    """
    # A client moves on only when it finds the event full, so all of them compete for each last seat.
    script = rf"""
        BEGIN;
        SELECT seats FROM event WHERE id = :event FOR UPDATE \gset
        SELECT count(*) AS sold FROM ticket WHERE event_id = :event \gset
        \if :sold < :seats
            INSERT INTO ticket (event_id) VALUES (:event);
        \else
            \set event :event % {EVENTS} + 1
        \endif
        COMMIT;
    """
    invariants = {
        "no event has more tickets than seats": """
            SELECT NOT EXISTS (
                SELECT FROM event JOIN ticket ON event_id = event.id GROUP BY event.id HAVING count(*) > seats)
        """
    }
    title = "Lock a parent, count, insert"
    return Workload("parent-lock", title, CLIENTS, Tables(tables), [Script("book", script)], invariants, {"event": 1})


def _hot_counter() -> Workload:
    tables = """
        CREATE TABLE purchase (id bigserial PRIMARY KEY, buyer int NOT NULL);
        CREATE TABLE total (id int PRIMARY KEY, purchases bigint NOT NULL, id_sum bigint NOT NULL);
        INSERT INTO total VALUES (1, 0, 0);
    """
    # The sum of the ids shows whether a replay stored another id than the one that the client was given.
    script = r"""
        BEGIN;
        INSERT INTO purchase (buyer) VALUES (:client_id) RETURNING id \gset
        UPDATE total SET purchases = purchases + 1, id_sum = id_sum + :id WHERE id = 1;
        COMMIT;
    """
    invariants = {
        "the counter equals the commits": "SELECT purchases = %(commits)s FROM total",
        "there is a purchase for each commit": "SELECT count(*) = %(commits)s FROM purchase",
        "the ids stored are those returned": "SELECT id_sum = (SELECT coalesce(sum(id), 0) FROM purchase) FROM total",
    }
    title = "Insert returning an id, then a hot counter"
    return Workload("hot-counter", title, CLIENTS, Tables(tables), [Script("buy", script)], invariants)


def _get_or_create() -> Workload:
    # A unique index would keep the invariant by itself, and its error would end a client of pgbench.
    tables = """
        CREATE TABLE tag (id bigserial PRIMARY KEY, name text NOT NULL);
        CREATE INDEX ON tag (name);
    """
    # All clients go through the same names. Finding is quicker than creating, so they bunch up at the first new one.
    script = r"""
        \set name :name + 1
        \set id 0
        BEGIN;
        SELECT id FROM tag WHERE name = :name \aset
        \if :id = 0
            INSERT INTO tag (name) VALUES (:name) RETURNING id;
        \endif
        COMMIT;
    """
    invariants = {"no name was created twice": "SELECT count(*) = count(DISTINCT name) FROM tag"}
    scripts = [Script("tag", script)]
    return Workload("get-or-create", "Get or create", CLIENTS, Tables(tables), scripts, invariants, {"name": 0})


def _job_queue() -> Workload:
    tables = f"""
        CREATE TABLE job (id bigserial PRIMARY KEY, state text NOT NULL);
        CREATE INDEX ON job (id) WHERE state = 'ready';
        CREATE TABLE result (job_id bigint NOT NULL, worker int NOT NULL);
        INSERT INTO job (state) SELECT 'ready' FROM generate_series(1, {JOBS_AT_START});
    """
    work = r"""
        \set id 0
        BEGIN;
        SELECT id FROM job WHERE state = 'ready' ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED \aset
        \if :id <> 0
            INSERT INTO result VALUES (:id, :client_id);
            UPDATE job SET state = 'done' WHERE id = :id;
        \endif
        COMMIT;
    """
    invariants = {
        "some job ran": "SELECT EXISTS (SELECT FROM result)",
        "each job that is done ran once, and no other ran": """
            SELECT ARRAY(SELECT id FROM job WHERE state = 'done' ORDER BY 1)
                = ARRAY(SELECT job_id FROM result ORDER BY 1)
        """,
    }
    scripts = [Script("produce", "INSERT INTO job (state) VALUES ('ready');"), Script("work", work)]
    return Workload("job-queue", "SKIP LOCKED job queue", CLIENTS, Tables(tables), scripts, invariants)


_READ = "SELECT balance FROM account WHERE id = :id"

WORKLOADS = (
    _increment("for-update", "FOR UPDATE, then write", f"{_READ} FOR UPDATE"),
    _increment("write-back", "Read, compute, write back", _READ),
    _increment("advisory-lock", "Advisory lock, read, write", f"SELECT pg_advisory_xact_lock(:id);\n{_READ}"),
    _parent_lock(),
    _hot_counter(),
    _get_or_create(),
    _job_queue(),
)
