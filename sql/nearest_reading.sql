-- Each flight gets the wind reading at its airport that is closest in time, before or after it left.
SELECT origin, count(*) AS flights, count(*) FILTER (WHERE read_at > dep) AS read_later, max(wind_speed_ms) AS strongest
FROM (
    SELECT f.origin, f.dep, w.ts AS read_at, w.wind_speed_ms
    FROM 'data/flights.parquet' AS f JOIN 'data/wind.csv' AS w ON w.station = f.origin
    QUALIFY row_number() OVER (PARTITION BY f.id ORDER BY abs(extract(epoch FROM w.ts - f.dep)), w.ts) = 1
)
GROUP BY origin ORDER BY origin;
