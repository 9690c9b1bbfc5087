# What mode daemon needs to make these workloads safe.
daemons:
  - name: savings_d
    table: savings
    columns: [balance]
    path:
      - { key: [client], references: checking, columns: [client], write: true }
  - name: stay_d
    table: stay
    path:
      - { key: [room], references: room, columns: [id], write: true }
