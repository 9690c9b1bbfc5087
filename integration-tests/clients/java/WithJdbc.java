import java.io.StringReader;
import java.io.StringWriter;
import java.math.BigDecimal;
import java.sql.*;
import java.time.LocalDate;
import java.time.OffsetDateTime;
import java.util.*;
import org.postgresql.PGConnection;
import org.postgresql.largeobject.LargeObject;
import org.postgresql.largeobject.LargeObjectManager;

/** pgjdbc: the switch to named binary statements, batches, fetch sizes, COPY and fast-path calls. */
public class WithJdbc {
    public static void main(String[] arguments) throws Exception {
        try (Connection alice = connect(); Connection bob = connect()) {
            types(alice);
            batches(alice);
            alice.setAutoCommit(false);
            streams(alice);
            alice.commit();

            bob.setTransactionIsolation(Connection.TRANSACTION_READ_COMMITTED);
            bob.setAutoCommit(false);
            leave(alice, "Alice");
            leave(bob, "Bob");
            alice.commit();
            try {
                bob.commit();
                System.out.println("both committed");
            } catch (SQLException error) {
                expect(Connection.TRANSACTION_SERIALIZABLE, bob.getTransactionIsolation());
                System.out.println("refused with " + error.getSQLState());
            }
        }
    }

    static Connection connect() throws SQLException {
        Map<String, String> env = System.getenv();
        String url = "jdbc:postgresql://" + env.get("PGHOST") + ":" + env.get("PGPORT") + "/" + env.get("PGDATABASE");
        return DriverManager.getConnection(url, env.get("PGUSER"), env.get("PGPASSWORD"));
    }

    static void expect(Object expected, Object actual) {
        if (!Objects.deepEquals(expected, actual)) {
            throw new AssertionError("expected " + expected + " but got " + actual);
        }
    }

    /** Eight rounds, since the driver changes to a named statement and binary values after five. */
    static void types(Connection connection) throws SQLException {
        Object[] values = {
            "na\u00efve 'quote' \\ \u65e5\u672c", new BigDecimal("-12345.678"), 0.1, true, LocalDate.of(2024, 2, 29),
            OffsetDateTime.parse("2024-02-29T23:59:59.999999Z"), UUID.randomUUID(), new byte[] {0, -1, 92},
        };
        PreparedStatement insert = connection.prepareStatement("INSERT INTO sample VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)");
        PreparedStatement select = connection.prepareStatement("SELECT * FROM sample WHERE id = ?");
        for (int id = 0; id < 8; id++) {
            insert.setInt(1, id);
            for (int n = 0; n < values.length; n++) {
                insert.setObject(n + 2, values[n]);
            }
            expect(1, insert.executeUpdate());
            select.setInt(1, id);
            ResultSet row = select.executeQuery();
            row.next();
            for (int n = 0; n < values.length; n++) {
                Object value = values[n];
                expect(value, value instanceof byte[] ? row.getBytes(n + 2) : row.getObject(n + 2, value.getClass()));
            }
        }
    }

    static void batches(Connection connection) throws SQLException {
        String[] keys = {"id"};
        PreparedStatement insert = connection.prepareStatement("INSERT INTO sample (id) VALUES (?)", keys);
        for (int id = 100; id < 1100; id++) {
            insert.setInt(1, id);
            insert.addBatch();
        }
        expect(1000, Arrays.stream(insert.executeBatch()).sum());
        expect(1000, count(insert.getGeneratedKeys()));
        // The driver asks for at most one row here.
        expect(1008, connection.createStatement().executeUpdate("UPDATE sample SET flag = false"));
        expect(11, count(connection.getMetaData().getColumns(null, "public", "sample", null)));
    }

    static void streams(Connection connection) throws Exception {
        PGConnection postgres = connection.unwrap(PGConnection.class);
        expect(2L, postgres.getCopyAPI().copyIn("COPY sample (id) FROM STDIN", new StringReader("5000\n5001\n")));
        StringWriter copied = new StringWriter();
        postgres.getCopyAPI().copyOut("COPY (SELECT max(id) FROM sample) TO STDOUT", copied);
        expect("5001\n", copied.toString());

        Savepoint savepoint = connection.setSavepoint();
        connection.createStatement().execute("DELETE FROM sample");
        connection.rollback(savepoint);
        Statement inBatches = connection.createStatement();
        inBatches.setFetchSize(300);
        expect(1010, count(inBatches.executeQuery("SELECT id FROM sample")));

        LargeObjectManager objects = postgres.getLargeObjectAPI();
        try (LargeObject object = objects.open(objects.createLO())) {
            object.write(new byte[] {1, 2, 3});
            object.seek(1);
            expect(new byte[] {2, 3}, object.read(9));
        }
    }

    static int count(ResultSet rows) throws SQLException {
        int count = 0;
        while (rows.next()) {
            count++;
        }
        return count;
    }

    static void leave(Connection connection, String name) throws SQLException {
        expect(2, count(connection.createStatement().executeQuery("SELECT FROM doctor WHERE on_call")));
        PreparedStatement update = connection.prepareStatement("UPDATE doctor SET on_call = false WHERE name = ?");
        update.setString(1, name);
        expect(1, update.executeUpdate());
    }
}
