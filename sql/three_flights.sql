-- Three tables with the same columns: the flights to Honolulu, the flights that left while
-- each was in the air, and among those the ones whose aircraft also flew to Bozeman or San Antonio.
SELECT a.origin, count(*) AS triples, count(DISTINCT a.tailnum) AS aircraft
FROM 'data/flights.parquet' AS a
JOIN 'data/flights.parquet' AS b ON b.dep > a.dep AND b.dep < a.arr
JOIN 'data/flights.parquet' AS c ON c.tailnum = b.tailnum
WHERE a.dest = 'HNL' AND c.dest IN ('BZN', 'SAT')
GROUP BY a.origin
ORDER BY a.origin;
