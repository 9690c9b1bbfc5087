-- Tables that the statements of every other file may use.
CREATE TABLE a (id int PRIMARY KEY, g int, n int, s text COLLATE "C");
CREATE TABLE b (id int PRIMARY KEY, a int, m int);
CREATE INDEX ON a (g);
CREATE INDEX ON b (a);
INSERT INTO a VALUES (1, 1, 10, 'ann'), (2, 1, 20, 'bob'), (3, NULL, 30, NULL);
INSERT INTO b VALUES (1, 1, 5), (2, 2, 6);
