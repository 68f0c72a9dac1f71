-- A history of version 1, which every later release must open.
PRAGMA application_id = 1347245416;
PRAGMA user_version = 1;
CREATE TABLE setups (id INTEGER PRIMARY KEY, description TEXT NOT NULL UNIQUE);
CREATE TABLE energy (origin, name, total, PRIMARY KEY (origin, name));
CREATE TABLE phasors (id INTEGER PRIMARY KEY, setup REFERENCES setups, time_ns, packed_frames);
CREATE TABLE aggregates_3s (id INTEGER PRIMARY KEY, setup REFERENCES setups, time_ns, coverage,
    flags, time_state, time_error_ns, frequency_hz, packed_values, packed_energies);
CREATE TABLE aggregates_10s (id INTEGER PRIMARY KEY, setup REFERENCES setups, time_ns, coverage,
    flags, time_state, time_error_ns, frequency_hz, packed_values, packed_energies);
CREATE TABLE aggregates_10min (id INTEGER PRIMARY KEY, setup REFERENCES setups, time_ns, coverage,
    flags, time_state, time_error_ns, frequency_hz, packed_values, packed_energies);
CREATE TABLE aggregates_2h (id INTEGER PRIMARY KEY, setup REFERENCES setups, time_ns, coverage,
    flags, time_state, time_error_ns, frequency_hz, packed_values, packed_energies);
CREATE TABLE events (id INTEGER PRIMARY KEY, setup REFERENCES setups, time_ns, kind, duration_s,
    extreme_v, nominal_v, channels, largest_change_v, steady_change_v, start_missed, unfinished,
    flags, time_state, time_error_ns);

INSERT INTO setups VALUES (1, '{"station":"S","source":"a DAQ","origin":"measured",
    "nominal_frequency_hz":50,"channels":[{"name":"U","kind":"voltage","phase":null,"circuit":"",
    "nominal_rms":230.0,"demand_rms":0.0}],"supplies":[["U"]],"groups":[],"phasors":["U"],
    "values":["U.rms","U.h3"],"energies":["I.active_import"]}');
INSERT INTO energy VALUES ('measured', 'I.active_import', 1000.0);
INSERT INTO aggregates_10min VALUES (1, 1, 1772410200000000000, 0.5, 544, 'locked', 50, 49.5,
    x'0000664300000040', x'0000000000408f40');
INSERT INTO events VALUES (1, 1, 1772409700000000000, 'dip', 0.1, 115.0, 230.0, '["U"]', NULL, NULL,
    0, 1, 0, 'locked', 50);
