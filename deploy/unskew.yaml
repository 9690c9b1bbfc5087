# /etc/unskew/unskew.yaml. Any flag of `unskew run` can be a key; paths start from this file's directory.
backend: postgres://unskew@127.0.0.1:5432/app
listen: 127.0.0.1:6432
metrics: 127.0.0.1:9187

# Start with `observe` to learn whether the application has anomalies, without changing what it does.
mode: precise
conflict-log: /var/log/unskew/conflicts.jsonl

# rules: rules.yaml
# socket-dir: /run/unskew
