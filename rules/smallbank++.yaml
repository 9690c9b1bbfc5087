# yaml-language-server: $schema=rules.schema.json
# SmallBank++, the benchmark of Valêncio et al. A customer's two balances never add up to less than zero,
# and no customer is mailed twice about the same total.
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
  - name: mails_d
    table: mails
    path:
      - { key: [customer], references: customers, columns: [id], write: true }
