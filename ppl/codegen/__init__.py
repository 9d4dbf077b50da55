"""From graphs to machine code: `schedule` fuses loops, `writer` spells them, and `machine` compiles them."""
