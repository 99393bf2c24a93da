-- Equality plus interval overlap: flights that were in the air together, bound for the same airport.
SELECT a.dest, count(*) AS pairs
FROM 'data/flights.parquet' AS a
JOIN 'data/flights.parquet' AS b
  ON a.dest = b.dest AND a.dep < b.arr AND b.dep < a.arr AND a.id < b.id
GROUP BY a.dest
ORDER BY pairs DESC, a.dest
LIMIT 3;
