function mpc = grid
% A made-up grid of four buses, in MATPOWER's format.
mpc.version = '2';
mpc.baseMVA = 100;

% bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
    1 3   0  0 0 0 1 1 0 230 1 1.1 0.9;
    2 1 260 60 0 0 1 1 0 230 1 1.1 0.9;
    3 2 180 40 0 0 1 1 0 230 1 1.1 0.9;
    4 2 160 30 0 0 1 1 0 230 1 1.1 0.9;
];

% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
    1 0 0 200 -200 1 100 1 350 120;
    3 0 0 200 -200 1 100 1 400  60;
    4 0 0 100 -100 1 100 1 200  50;
];

% from to r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
    1 2 0.003 0.030 0 170 0 0 0 0 1 -360 360;
    1 4 0.004 0.040 0 200 0 0 0 0 1 -360 360;
    2 3 0.002 0.020 0 250 0 0 0 0 1 -360 360;
    3 4 0.003 0.035 0 200 0 0 0 0 1 -360 360;
];

% model startup shutdown n c2 c1 c0
mpc.gencost = [
    2 3000 0 3 0.010 24 300;
    2 1000 0 3 0      3   0;
    2  400 0 3 0.020 75 150;
];
