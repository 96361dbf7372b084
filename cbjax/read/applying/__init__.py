"""From a raw table and its schema to claims. Every change is entered in the account."""
