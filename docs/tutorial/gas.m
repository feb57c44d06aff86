function mgc = gas
% A made-up gas network of four junctions, in GasModels' matgas format: Pa, m and kg/s.
mgc.units = 'si';
mgc.is_per_unit = 0;
mgc.sound_speed = 370;

% id p_min p_max p_nominal junction_type status
mgc.junction = [
1 4500000 6000000 6000000 1 1
2 3500000 6000000 5000000 0 1
3 4500000 7000000 6000000 0 1
4 4000000 7000000 5000000 0 1
];

% id fr_junction to_junction diameter length friction_factor p_min p_max status
mgc.pipe = [
1 1 2 0.50 80000 0.010 3500000 7000000 1
2 3 4 0.35 60000 0.010 3500000 7000000 1
];

% id fr_junction to_junction c_ratio_min c_ratio_max power_max flow_min flow_max inlet_p_min inlet_p_max outlet_p_min outlet_p_max status operating_cost directionality
mgc.compressor = [
1 2 3 1 1.4 1e9 0 40 3500000 7000000 3500000 7000000 1 0 1
];

% id junction_id injection_min injection_max injection_nominal is_dispatchable status
mgc.receipt = [
1 1 0 45 0 1 1
];

% id junction_id withdrawal_min withdrawal_max withdrawal_nominal is_dispatchable status
mgc.delivery = [
1 2 15 15 15 0 1
2 4 5 5 5 0 1
];
end
