# yaml-language-server: $schema=rules.schema.json
# Case 1 of Valêncio et al. An account may be overdrawn as long as the couple's total is not.
# A change of one balance also writes the spouse's account.
daemons:
  - name: accounts_d
    table: accounts
    columns: [balance]
    path:
      - { key: [customer], references: people, columns: [id] }
      - { key: [spouse], references: accounts, columns: [customer], write: true }
