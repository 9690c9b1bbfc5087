-- The five SmallBank transactions, equally often. Of the payers, :hot_percent in a hundred are among the first :hot
-- clients. Payees come from :first_payee to :last_payee.
\set payer CASE WHEN random(0, 99) < :hot_percent THEN random(1, :hot) ELSE random(:hot + 1, 100000) END
\set payee random(:first_payee, :last_payee)
\set amount random(1, 100)
\set transaction random(1, 5)
BEGIN;
SELECT id FROM client WHERE id = :payer;
\if :transaction = 1
    -- DepositChecking
    UPDATE checking SET balance = balance + :amount WHERE client = :payer;
\elif :transaction = 2
    -- TransactSavings
    UPDATE savings SET balance = balance + :amount WHERE client = :payer;
\else
    -- Balance, with which the other two also start
    SELECT balance AS in_savings FROM savings WHERE client = :payer \gset
    SELECT balance AS in_checking FROM checking WHERE client = :payer \gset
    \set funds :in_savings + :in_checking
    \if :transaction = 3
        -- WriteCheck, with a penalty for an overdraft
        \set debit :amount + CASE WHEN :funds < :amount THEN 1 ELSE 0 END
        UPDATE checking SET balance = balance - :debit WHERE client = :payer;
    \elif :transaction = 4
        -- Amalgamate
        UPDATE savings SET balance = 0 WHERE client = :payer;
        UPDATE checking SET balance = 0 WHERE client = :payer;
        UPDATE checking SET balance = balance + :funds WHERE client = :payee;
    \endif
\endif
COMMIT;
