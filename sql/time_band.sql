-- A band in time: the departures that had the most others in the five minutes up to them.
SELECT r.carrier, r.flight, r.dep, count(*) - 1 AS others
FROM 'data/flights.parquet' AS r
JOIN 'data/flights.parquet' AS s ON s.dep >= r.dep - INTERVAL '5 minutes' AND s.dep <= r.dep
GROUP BY r.id, r.carrier, r.flight, r.dep
ORDER BY others DESC, r.dep, r.flight
LIMIT 3;
