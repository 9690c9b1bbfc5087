# yaml-language-server: $schema=rules.schema.json
# The example of Cahill et al. Each shift keeps at least one doctor on call.
# Whoever goes on or off call also writes the shift.
daemons:
  - name: on_call
    table: doctors
    columns: [on_call]
    path:
      - { key: [shift], references: shifts, columns: [id], write: true }
