"""How a linear fit runs: in rounds of restrict, propose, advance and lift, judged by a gap."""
