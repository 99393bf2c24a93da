//! Takes the options and secrets for object stores out of a statement, so that no plan has them.
//!
//! ```text
//! before  COPY (SELECT * FROM 'https://host/a.csv?signature=…') TO 's3://b/a.csv' OPTIONS ('aws.region' 'x')
//! after   COPY (SELECT * FROM 'https+1://host/a.csv') TO 's3://b/a.csv'
//! ```

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::catalog::Session;
use datafusion::common::{Result, plan_err};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{ObjectName, ObjectNamePart, Value, VisitorMut};

use super::places::locate::{connect, is_web, remote_url};
use crate::secrets::secrets_in;
use crate::sql::statement::visit_statement;

/// What the options for a store start with, rather than `format.`.
const NAMESPACES: [&str; 4] = ["aws.", "gcp.", "azure.", "http."];

/// Connects to the stores that `statement` gives options for, and replaces each URL that has a query by its alias.
pub async fn connect_stores(state: &dyn Session, statement: &mut Statement) -> Result<()> {
    let mut statement = statement;
    while let Statement::Explain(explain) = statement {
        statement = &mut explain.statement;
    }
    let mut tables = Relations::default();
    tables.visit(statement);
    for (name, alias) in &mut tables.aliases {
        *alias = connected(state, name, &[]).await?;
    }
    tables.visit(statement);

    let (locations, options) = match statement {
        Statement::CopyTo(copy) if remote_url(&copy.target)?.is_some_and(|url| !is_web(&url)) => {
            // DataFusion parses the target as a URL, and would cut it off at these.
            copy.target = copy.target.replace('#', "%23").replace('?', "%3F");
            (std::slice::from_mut(&mut copy.target), &mut copy.options)
        }
        Statement::CreateExternalTable(create) => (&mut create.locations[..], &mut create.options),
        Statement::CopyTo(copy) => (std::slice::from_mut(&mut copy.target), &mut copy.options),
        _ => return Ok(()),
    };
    let is_for_store = |(key, _): &mut (String, Value)| {
        // A secret under a wrong name must not reach the plan as a format's option.
        let is_secret = secrets_in(&format!("'{key}' 'value'")).next().is_some();
        is_secret || NAMESPACES.iter().any(|start| key.to_lowercase().starts_with(start))
    };
    let text = |(key, value): (String, Value)| (key, value.clone().into_string().unwrap_or_else(|| value.to_string()));
    let options = Vec::from_iter(options.extract_if(.., is_for_store).map(text));
    for location in locations {
        *location = connected(state, location, &options).await?;
    }
    Ok(())
}

/// The name by which a plan may refer to `location`.
async fn connected(state: &dyn Session, location: &str, options: &[(String, String)]) -> Result<String> {
    match (remote_url(location)?, options.first()) {
        (Some(url), _) if url.query().is_some() && is_web(&url) => Ok(connect(state, url, options).await?.into()),
        (Some(url), _) => connect(state, url, options).await.map(|_| location.to_owned()),
        (None, Some((option, _))) => {
            plan_err!("the option '{option}' is for an object store, but the location is local")
        }
        (None, None) => Ok(location.to_owned()),
    }
}

/// Collects the table names that are URLs, and renames those that it has met before.
#[derive(Default)]
struct Relations {
    aliases: HashMap<String, String>,
}

impl Relations {
    fn visit(&mut self, statement: &mut Statement) {
        visit_statement(statement, self);
        if let Statement::CopyTo(copy) = statement
            && let CopyToSource::Relation(name) = &mut copy.source
        {
            let _ = self.pre_visit_relation(name);
        }
    }
}

impl VisitorMut for Relations {
    type Break = ();

    fn pre_visit_relation(&mut self, relation: &mut ObjectName) -> ControlFlow<()> {
        if let [ObjectNamePart::Identifier(name)] = &mut relation.0[..]
            && name.value.contains("://")
        {
            name.value = self.aliases.entry(name.value.clone()).or_insert_with(|| name.value.clone()).clone();
        }
        ControlFlow::Continue(())
    }
}
