-- Pairs each June hour at JFK with every October hour that was calmer.
SELECT count(*) AS pairs, round(avg(june.wind_speed_ms - october.wind_speed_ms), 2) AS mean_lead_ms
FROM 'data/wind.csv' AS june
JOIN 'data/wind.csv' AS october ON june.wind_speed_ms > october.wind_speed_ms
WHERE june.station = 'JFK' AND date_part('month', june.ts) = 6
  AND october.station = 'JFK' AND date_part('month', october.ts) = 10;
