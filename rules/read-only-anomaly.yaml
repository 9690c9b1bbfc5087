# yaml-language-server: $schema=rules.schema.json
# Case 3 of Valêncio et al. A withdrawal that both of a customer's accounts together cannot cover costs a penalty.
# A change of either balance also writes the other account, so no reader sees a deposit that the penalty ignored.
daemons:
  - name: savings_accounts_d
    table: savings_accounts
    columns: [balance]
    path:
      - { key: [customer], references: checking_accounts, columns: [customer], write: true }
  - name: checking_accounts_d
    table: checking_accounts
    columns: [balance]
    path:
      - { key: [customer], references: savings_accounts, columns: [customer], write: true }
