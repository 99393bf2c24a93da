-- Each flight gets the last wind reading at its airport before it left. Then the windiest departures.
SELECT f.carrier, f.flight, f.origin, f.dep, w.ts AS read_at, w.wind_speed_ms
FROM 'data/flights.parquet' AS f
ASOF JOIN 'data/wind.csv' AS w MATCH_CONDITION (f.dep >= w.ts) ON f.origin = w.station
ORDER BY w.wind_speed_ms DESC NULLS LAST, f.dep, f.carrier, f.flight
LIMIT 3;
