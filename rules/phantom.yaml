# yaml-language-server: $schema=rules.schema.json
# Case 2 of Valêncio et al. An employee's tasks add up to at most eight hours a day.
# Two new tasks share no row, so each also writes the employee.
daemons:
  - name: tasks_d
    table: tasks
    columns: [hours]
    path:
      - { key: [employee], references: employees, columns: [id], write: true }
