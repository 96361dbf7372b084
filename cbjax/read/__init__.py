"""From a file or a ledger to a table of periods by risks: formats, dates, numbers and roles."""
