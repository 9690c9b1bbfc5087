CREATE TABLE employees (
    id int PRIMARY KEY,
    name text NOT NULL,
    salary numeric(12, 2) NOT NULL
);
CREATE TABLE projects (
    id int PRIMARY KEY,
    description text NOT NULL
);
CREATE TABLE tasks (
    employee int REFERENCES employees,
    project int REFERENCES projects,
    hours int NOT NULL,
    PRIMARY KEY (employee, project)
);

INSERT INTO employees VALUES (1, 'Howard', 5000), (2, 'Rajesh', 9000);
INSERT INTO projects SELECT id, 'Project ' || id FROM generate_series(1, 5) id;
INSERT INTO tasks VALUES (1, 1, 4), (1, 2, 1), (1, 3, 1), (2, 1, 2), (2, 2, 2), (2, 3, 2), (2, 4, 1), (2, 5, 1);
